package checks

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

type calloutSettings struct {
	tomlfile.Where
	Server         string            `toml:"server" default:"required" doc:"A server of your own that knows the mailboxes, as inet:HOST:PORT or unix:PATH. The connection has no TLS."`
	Protocol       string            `toml:"protocol" enum:"smtp,lmtp" doc:"The protocol that the server speaks."`
	Sender         string            `toml:"sender" default:"the null sender" doc:"The address for MAIL FROM."`
	RecheckKnown   tomlfile.Duration `toml:"recheck_known" doc:"How long the answer that a recipient exists is used without asking again."`
	RecheckUnknown tomlfile.Duration `toml:"recheck_unknown" doc:"How long the answer that a recipient does not exist is used without asking again."`
	KeepKnown      tomlfile.Duration `toml:"keep_known" doc:"How long the answer that a recipient exists is still used when the server gives none. It cannot be shorter than recheck_known."`
	KeepUnknown    tomlfile.Duration `toml:"keep_unknown" doc:"How long the answer that a recipient does not exist is still used when the server gives none. It cannot be shorter than recheck_unknown."`
}

func calloutType() builtin {
	const hour, day = tomlfile.Duration(time.Hour), tomlfile.Duration(24 * time.Hour)
	defaults := &calloutSettings{Protocol: "smtp", RecheckKnown: day, RecheckUnknown: hour, KeepKnown: 31 * day, KeepUnknown: 3 * day}
	return builtin{settings: defaults, role: configured.Delegated}
}

func (s *calloutSettings) build(deps Deps, p *tomlfile.Problems) check.Check {
	sender := address.Parse(s.Sender)
	if !sender.IsNull() && !sender.Valid() {
		p.Addf(s.At("sender"), "sender %q is not a mail address", s.Sender)
	}
	if s.KeepKnown < s.RecheckKnown {
		p.Addf(s.At("keep_known"), "keep_known must not be shorter than recheck_known")
	}
	if s.KeepUnknown < s.RecheckUnknown {
		p.Addf(s.At("keep_unknown"), "keep_unknown must not be shorter than recheck_unknown")
	}
	return &callout{settings: s, server: parseServer(s.Server, s.Where, p), sender: sender.Quoted(), deps: deps}
}

// callout asks a server whether it would take mail for a recipient, and sends
// none. A hit is a recipient that does not exist.
type callout struct {
	settings *calloutSettings
	server   server
	sender   string
	deps     Deps
}

const calloutSpace = "callout"

// calloutRecord is an answer as the state store keeps it.
type calloutRecord struct {
	Unknown bool      `json:"unknown"`
	Text    string    `json:"text,omitempty"`
	At      time.Time `json:"at"`
}

func (*callout) Needs() check.Need { return check.Recipient }

// key keeps the case of the local part. Otherwise, asking for a spelling that
// the server refuses would block the one that it takes.
func (c *callout) key(mail *check.Mail) string {
	return c.server.address + " " + address.Parse(mail.Recipient).Quoted()
}

func (c *callout) lifetimes(unknown bool) (recheck, keep time.Duration) {
	if unknown {
		return time.Duration(c.settings.RecheckUnknown), time.Duration(c.settings.KeepUnknown)
	}
	return time.Duration(c.settings.RecheckKnown), time.Duration(c.settings.KeepKnown)
}

// Recall implements configured.Memory. While the store is down, the server is
// asked each time.
func (c *callout) Recall(ctx context.Context, mail *check.Mail) (result check.Result, fresh, found bool) {
	now := c.deps.Now()
	data, found, err := c.deps.State.Get(ctx, now, calloutSpace, c.key(mail))
	if err != nil || !found {
		return check.Result{}, false, false
	}
	var record calloutRecord
	if err := json.Unmarshal(data, &record); err != nil {
		return check.Result{}, false, false
	}
	recheck, _ := c.lifetimes(record.Unknown)
	age := now.Sub(record.At) // negative after the clock was set back
	return check.Result{Hit: record.Unknown, Text: record.Text}, age >= 0 && age < recheck, true
}

func (c *callout) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	if strings.ContainsAny(mail.Recipient, "\r\n\x00") {
		return check.Result{Hit: true, Text: "SMTP cannot carry this address"}, nil
	}
	return c.server.talk(ctx, func(conn *connection) (check.Result, error) {
		client := smtp.NewClient(conn)
		if c.settings.Protocol == "lmtp" {
			client = smtp.NewClientLMTP(conn)
		}
		result, err := c.ask(client, mail)
		if conn.ended != nil { // go-smtp takes half a line for a whole reply
			return check.Result{}, conn.ended
		}
		if err == nil {
			c.remember(ctx, mail, result)
		}
		_, _ = io.WriteString(conn, "QUIT\r\n") // its reply is not worth waiting for
		return result, err
	})
}

func (c *callout) ask(client *smtp.Client, mail *check.Mail) (check.Result, error) {
	recipient := address.Parse(mail.Recipient).Quoted()
	if err := client.Hello(mail.Hostname); err != nil {
		return check.Result{}, fmt.Errorf("greeting: %w", err)
	}
	offered, _ := client.Extension("SMTPUTF8")
	needed := strings.ContainsFunc(c.sender+recipient, func(r rune) bool { return r > unicode.MaxASCII })
	if err := client.Mail(c.sender, &smtp.MailOptions{UTF8: offered && needed}); err != nil {
		return check.Result{}, fmt.Errorf("MAIL FROM: %w", err)
	}
	err := client.Rcpt(recipient, nil)
	reply, refused := errors.AsType[*smtp.SMTPError](err)
	switch {
	case !refused:
		return check.Result{}, err
	case noSuchMailbox(reply), badSyntax(reply) && !plainAddress.MatchString(recipient):
		return check.Result{Hit: true, Text: safetext.Reply(reply.Message)}, nil
	case reply.EnhancedCode[1] == 2 && reply.EnhancedCode[2] == 2: // full, so it exists
		return check.Result{}, nil
	}
	return check.Result{}, fmt.Errorf("%w: RCPT TO: %w", configured.ErrUndecided, err)
}

// noSuchMailbox tells a refusal of the recipient from a refusal of us, such as
// 554 5.7.1, which would otherwise turn away everyone's mail (RFC 3463 section 3).
func noSuchMailbox(reply *smtp.SMTPError) bool {
	code := reply.EnhancedCode
	switch {
	case reply.Code/100 != 5:
		return false
	case code == smtp.EnhancedCodeNotSet, code == smtp.EnhancedCode{5, 0, 0}:
		return slices.Contains([]int{550, 551, 553}, reply.Code)
	case code[1] == 1:
		return code[2] != 7 && code[2] != 8 // these two are about the sender
	}
	return code == smtp.EnhancedCode{5, 2, 1} // disabled
}

// plainAddress is one that every server can read (RFC 5321 section 4.5.3.1). If
// such an address meets a syntax error, the cause is ours, such as our HELO.
var plainAddress = regexp.MustCompile(`^[\w+][\w.+=-]{0,63}@[a-z0-9.-]{1,189}$`)

// badSyntax reports whether the server could not read the address, as one without
// SMTPUTF8 cannot read some (RFC 5321 section 4.2.2, RFC 6531 section 3.5).
func badSyntax(reply *smtp.SMTPError) bool {
	return slices.Contains([]int{500, 501, 555}, reply.Code) || reply.EnhancedCode == smtp.EnhancedCode{5, 6, 7}
}

func (c *callout) remember(ctx context.Context, mail *check.Mail, result check.Result) {
	now := c.deps.Now()
	_, keep := c.lifetimes(result.Hit)
	if data, err := json.Marshal(calloutRecord{Unknown: result.Hit, Text: result.Text, At: now}); err == nil {
		_ = c.deps.State.Put(ctx, now, calloutSpace, c.key(mail), data, keep) // the answer is good without it
	}
}
