// Package dsn writes the notice of mixed = "notify": one delivery status
// notification (RFC 3464) that tells a sender which recipients were refused
// after the message had been accepted for others. It comes from the null sender,
// so that nothing answers it, and returns the header only, so that it is of no
// use for carrying spam. Whether the sender is verified is the caller's to know.
package dsn

import (
	"context"
	"crypto/rand"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mail/xtext"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/policy/door"
)

// Notifier returns door.Services.Notify for a spool.
func Notifier(spool *submit.Spool, hostname string, now func() time.Time) func(context.Context, door.Notice) error {
	return func(_ context.Context, n door.Notice) error { return spool.Add(compose(n, hostname, now())) }
}

func compose(n door.Notice, hostname string, now time.Time) submit.Message {
	draft := submit.Draft{
		From:    address.Address{Local: "MAILER-DAEMON", Domain: hostname},
		To:      n.Envelope.Sender,
		Subject: "Your message was not delivered to all of its recipients",
		Date:    now,
		Reply:   true,
		Type:    "multipart/report; report-type=delivery-status",
		Parts:   []submit.Part{explanation(n, hostname), status(n, hostname, now), submit.Quote(n.Header)},
	}
	return submit.Message{Key: occasion(n), Recipient: n.Envelope.Sender, Data: draft.Bytes()}
}

// occasion is the same when a sender tries a message again because it never got
// the 250. Without a Message-ID a retry cannot be told from a new message, and a
// second notice is better than none.
func occasion(n door.Notice) string {
	if n.Header.Get("Message-ID") == "" {
		return rand.Text()
	}
	var key strings.Builder
	fmt.Fprintf(&key, "notice %q", n.Envelope.Sender.String())
	for _, v := range n.Refused {
		fmt.Fprintf(&key, " %q", v.Recipient.String())
	}
	key.WriteString("\n")
	_, _ = n.Header.WriteTo(&key)
	return key.String()
}

func explanation(n door.Notice, hostname string) submit.Part {
	var text strings.Builder
	fmt.Fprintf(&text, "The mail server %s refused your message for these recipients:\n\n", hostname)
	for _, v := range n.Refused {
		fmt.Fprintf(&text, "  <%s>\n    %s\n\n", safetext.Line(v.Recipient.Quoted()), safetext.Reply(v.Reply.String()))
	}
	text.WriteString("It will not try them again. The header of your message is attached.\n")
	return submit.Text(text.String())
}

func status(n door.Notice, hostname string, now time.Time) submit.Part {
	groups := []message.Header{{ // RFC 3464 2.2
		message.NewField("Reporting-MTA", "dns; "+hostname),
		message.NewField("Arrival-Date", now.Format(time.RFC1123Z)),
	}}
	if id := n.Envelope.ENVID; id != "" {
		groups[0] = slices.Insert(groups[0], 0, message.Field{Name: "Original-Envelope-Id", Value: " " + printable(xtext.Decode(id))})
	}
	if id := n.Envelope.QueueID; id != "" {
		groups[0] = append(groups[0], message.NewField("X-Postern-Queue-ID", id))
	}
	for _, v := range n.Refused {
		groups = append(groups, append(originalRecipient(n.Envelope.ORCPT[v.Recipient]), message.Header{ // 2.3
			{Name: "Final-Recipient", Value: " " + typedAddress(v.Recipient)},
			message.NewField("Action", "failed"),
			message.NewField("Status", v.Reply.Status),
			{Name: "Diagnostic-Code", Value: " smtp; " + safetext.Reply(v.Reply.String())},
		}...))
	}
	return submit.Fields("message/delivery-status", groups...)
}

// originalRecipient returns an ORCPT parameter to the sender (RFC 3464 2.3.1).
func originalRecipient(orcpt string) message.Header {
	kind, text, typed := strings.Cut(orcpt, ";")
	if !typed {
		return nil
	}
	if strings.EqualFold(kind, "utf-8") { // has escapes of its own (RFC 6533 3)
		text = notASCII.ReplaceAllStringFunc(text, func(char string) string { return fmt.Sprintf(`\x{%02X}`, []rune(char)[0]) })
	} else {
		text = xtext.Decode(text)
	}
	return message.Header{{Name: "Original-Recipient", Value: " " + printable(kind+"; "+text)}}
}

var (
	notASCII     = regexp.MustCompile(`[[:^ascii:]]`)
	notPrintable = regexp.MustCompile(`[[:^print:]]`)
)

// printable keeps a client's text within one line of ASCII.
func printable(text string) string {
	return notPrintable.ReplaceAllString(text[:min(len(text), maxAddress)], "?")
}

// maxAddress keeps a field on one line. No address that SMTP allows is cut.
const maxAddress = 900

// typedAddress spells an address in ASCII, with the escapes of RFC 6533 3 if it
// is not.
func typedAddress(a address.Address) string {
	text := safetext.Line(a.Quoted())
	if utf8.RuneCountInString(text) == len(text) {
		return "rfc822; " + text[:min(len(text), maxAddress)]
	}
	field := []byte("utf-8; ")
	for _, r := range text {
		switch {
		case len(field) > maxAddress:
		case r > '~' || strings.ContainsRune(` \+=`, r):
			field = fmt.Appendf(field, `\x{%02X}`, r)
		default:
			field = append(field, byte(r))
		}
	}
	return string(field)
}
