package miltertest

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/mail/message"
)

const maxChunk = 65535

// Result is what became of a message.
type Result struct {
	// RcptReplies has Send's reply for each recipient.
	RcptReplies []string
	// Reply is the one after the data; empty if Send had no recipient accepted.
	Reply     string
	Discarded bool
	Hold      string // the reason for a quarantine
	// Sender, Recipients and Header are as the milter's edits leave them. There
	// are no Recipients if the message is refused or discarded.
	Sender     string
	Recipients []string
	Header     message.Header
	// NewBody is the body, if the milter has replaced it.
	NewBody string
	// Edits has a line for each, such as "remove <a@example.org>".
	Edits []string
}

// Send makes a whole transaction, with text as for Data.
func (m *MTA) Send(text, sender string, recipients ...string) (Result, error) {
	if reply, err := m.Mail(sender); reply != Accepted {
		return Result{Reply: reply}, err
	}
	var replies []string
	for _, recipient := range recipients {
		reply, err := m.Rcpt(recipient)
		if err != nil {
			return Result{}, err
		}
		replies = append(replies, reply)
	}
	if len(m.recipients) == 0 {
		return Result{RcptReplies: replies}, m.Abort()
	}
	result, err := m.Data(text)
	result.RcptReplies = replies
	return result, err
}

// Data sends a message whose lines end in CRLF, or else all in LF.
func (m *MTA) Data(text string) (Result, error) {
	if !strings.Contains(text, "\r\n") {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	head, body, _ := strings.Cut(text, "\r\n\r\n")
	header, err := message.ParseHeader([]byte(head))
	if err != nil {
		return Result{}, err
	}
	if reply, err := m.content(header, body); reply != Accepted {
		return Result{Reply: reply}, err
	}
	return m.End(header)
}

func (m *MTA) content(header message.Header, body string) (reply string, err error) {
	reply = Accepted
	send := func(code byte, data string, declined, unanswered gomilter.OptProtocol) {
		if reply == Accepted {
			reply, err = m.event(code, data, declined, unanswered)
		}
	}
	send('T', "", gomilter.OptNoData, gomilter.OptNoDataReply)
	for _, field := range header {
		value := strings.ReplaceAll(field.Value, "\r\n", "\n")
		if m.Terms.Protocol&gomilter.OptHeaderLeadingSpace == 0 {
			value = strings.TrimPrefix(value, " ")
		}
		send('L', terminate(field.Name, value), gomilter.OptNoHeaders, gomilter.OptNoHeaderReply)
	}
	send('N', "", gomilter.OptNoEOH, gomilter.OptNoEOHReply)
	for ; body != ""; body = body[min(len(body), maxChunk):] {
		send('B', body[:min(len(body), maxChunk)], gomilter.OptNoBody, gomilter.OptNoBodyReply)
	}
	return reply, err
}

// End ends a message whose content has been sent, and applies the edits to header.
func (m *MTA) End(header message.Header) (Result, error) {
	m.Macros('E', "i", m.QueueID)
	m.Packet('E', "")
	r := Result{Reply: Accepted, Sender: m.sender, Recipients: m.recipients, Header: header}
	m.recipients = nil
	for {
		code, data, err := m.receive()
		if err != nil {
			return Result{}, err
		}
		switch code {
		case 'a', 'c':
			return r, nil
		case 'd':
			r.Discarded, r.Recipients = true, nil
			return r, nil
		case '+', '2', '-', 'e', 'q':
			r.editEnvelope(code, data)
		case 'h', 'i', 'm':
			if err := r.editHeader(code, data, m.Terms); err != nil {
				return Result{}, err
			}
		case 'b':
			r.NewBody += data
		case 'p': // progress
		default:
			r.Recipients = nil
			r.Reply, err = refusal(code, data)
			return r, err
		}
	}
}

func (r *Result) editEnvelope(code byte, data string) {
	text, _, _ := strings.Cut(data, "\x00")
	mailbox := gomilter.RemoveAngle(text)
	var verb string
	switch code {
	case '-':
		verb, r.Recipients = "remove", slices.DeleteFunc(r.Recipients, func(other string) bool { return other == mailbox })
	case 'e':
		verb, r.Sender = "sender", mailbox
	case 'q':
		verb, r.Hold = "hold", text
	default:
		verb, r.Recipients = "add", append(r.Recipients, mailbox)
	}
	r.Edits = append(r.Edits, verb+" "+strings.TrimSpace(strings.ReplaceAll(data, "\x00", " ")))
}

func (r *Result) editHeader(code byte, data string, terms Terms) error {
	index := len(r.Header)
	if code != 'h' {
		if len(data) < 4 {
			return fmt.Errorf("the milter sent a short %q packet", code)
		}
		index, data = int(binary.BigEndian.Uint32([]byte(data[:4]))), data[4:]
	}
	name, value, _ := strings.Cut(strings.TrimSuffix(data, "\x00"), "\x00")
	field := message.Field{Name: name, Value: strings.ReplaceAll(value, "\n", "\r\n")}
	if terms.Protocol&gomilter.OptHeaderLeadingSpace == 0 {
		field.Value = " " + field.Value
	}
	if code != 'm' {
		r.Header = slices.Insert(r.Header, min(index, len(r.Header)), field)
		r.Edits = append(r.Edits, "insert "+name)
		return nil
	}
	seen := 0
	at := slices.IndexFunc(r.Header, func(other message.Field) bool {
		if other.Is(name) {
			seen++
		}
		return seen == max(index, 1)
	})
	switch {
	case at < 0:
		return fmt.Errorf("the milter changes %s number %d, and there are %d", name, index, seen)
	case value == "":
		r.Header = slices.Delete(r.Header, at, at+1)
		r.Edits = append(r.Edits, fmt.Sprintf("delete %s %d", name, index))
	default:
		r.Header[at] = field
		r.Edits = append(r.Edits, fmt.Sprintf("change %s %d", name, index))
	}
	return nil
}
