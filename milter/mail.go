package milter

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/policy/door"
)

// mail is one message, from MAIL until its last answer has left.
type mail struct {
	envelope    door.Envelope
	transaction *acl.Transaction
	sender      address.Path
	recipients  []recipient // each accepted RCPT, repeats too

	content    message.Message
	headerSize int64
	bodySize   int64
	maxSize    int64
	lines      lineGauge
	mayFold    bool // the MTA lets us replace long lines
	// headerTooLarge says that content has only the first fields. Of the rest,
	// unseenResults counts the Authentication-Results.
	headerTooLarge bool
	unseenResults  int

	inFlight chan struct{}
	hasToken bool  // of inFlight
	fault    error // the first; the MTA hears of it at the end of the message

	ended    bool // its last answer is written
	accepted bool // and is no refusal
	taken    bool // and has left
}

// recipient is one RCPT.
type recipient struct {
	address.Path
	dsn    string // its NOTIFY and ORCPT parameters (RFC 3461 4.1, 4.2)
	orcpt  string
	silent bool // the sender is not to hear of a failure
}

func newRecipient(text, parameters string) recipient {
	r := recipient{Path: address.ParsePath(text), orcpt: parameter(parameters, "ORCPT")}
	var dsn []string
	for given := range strings.FieldsSeq(parameters) {
		switch keyword, value, _ := strings.Cut(strings.ToUpper(given), "="); keyword {
		case "NOTIFY":
			r.silent = !strings.Contains(value, "FAILURE")
			dsn = append(dsn, given)
		case "ORCPT":
			dsn = append(dsn, given)
		}
	}
	r.dsn = strings.Join(dsn, " ")
	return r
}

// parameter finds a value among the parameters of MAIL or RCPT.
func parameter(parameters, keyword string) string {
	for given := range strings.FieldsSeq(parameters) {
		name, value, _ := strings.Cut(given, "=")
		if strings.EqualFold(name, keyword) {
			return value
		}
	}
	return ""
}

// mailbox completes a recipient such as <root>. Postfix tells the domain that it
// adds; sendmail names none for a local user.
func (m *mail) mailbox(a address.Address, macros *macros) address.Address {
	if a.NeedsDomain() {
		a.Domain = address.Parse(macros.get(gomilter.MacroRcptAddr)).Domain
	}
	return m.transaction.Mailbox(a)
}

func (s *session) newMail(envelope door.Envelope, sender address.Path) *mail {
	wants := s.policy.Wants()
	m := &mail{envelope: envelope, sender: sender, maxSize: wants.MaxSize, inFlight: s.inFlight}
	if s.Local { // is never refused for its size, and cannot be signed in part
		m.maxSize = math.MaxInt64
	}
	m.lines.limit = message.MaxLine
	if s.client.viaSendmail {
		m.lines.limit = sendmailLine
	}
	m.mayFold = s.terms.grants(gomilter.OptChangeBody) && s.terms.grants(gomilter.OptChangeHeader)
	if wants.Body {
		m.content.Body = message.NewSpool("")
	}
	m.transaction = s.policy.Begin(&m.envelope)
	return m
}

// noteQueueID is called at each event, since Postfix has no id before it has
// accepted a recipient.
func (m *mail) noteQueueID(macros *macros) {
	if id := macros.get(gomilter.MacroQueueId); id != "" {
		m.envelope.QueueID = id
	}
}

func (m *mail) addRecipient(ctx context.Context, r recipient) door.Reply {
	before := m.envelope.NoNotice
	if r.silent {
		m.envelope.NoNotice = append(before, r.Address)
	}
	reply := m.transaction.Recipient(ctx, r.Address).Reply
	if reply.Refuses() {
		m.envelope.NoNotice = before
		return reply
	}
	m.recipients = append(m.recipients, r)
	if r.orcpt != "" {
		if m.envelope.ORCPT == nil {
			m.envelope.ORCPT = map[address.Address]string{}
		}
		m.envelope.ORCPT[r.Address] = r.orcpt
	}
	return reply
}

// gathering reports whether content is still worth keeping.
func (m *mail) gathering() bool {
	if m.fault == nil && !m.hasToken {
		select {
		case m.inFlight <- struct{}{}:
			m.hasToken = true
		default:
			m.fail(fmt.Errorf("%d messages are in flight already", cap(m.inFlight)))
		}
	}
	return m.fault == nil
}

func (m *mail) addField(field message.Field) {
	if !m.gathering() {
		return
	}
	m.headerSize += int64(message.Header{field}.Size())
	if m.headerSize > message.MaxHeaderBytes || len(m.content.Header) == message.MaxHeaderFields {
		m.headerTooLarge = true
		if field.Is(authres.FieldName) {
			m.unseenResults++
		}
		return
	}
	m.lines.measureField(field)
	m.content.Header = append(m.content.Header, field)
}

func (m *mail) addBody(chunk []byte) {
	m.bodySize += int64(len(chunk))
	if m.content.Body == nil || !m.gathering() {
		return
	}
	m.lines.measureBody(chunk)
	if m.size() > m.maxSize {
		m.dropBody()
	} else if _, err := m.content.Body.Write(chunk); err != nil {
		m.fail(err)
	}
}

func (m *mail) size() int64 { return m.headerSize + int64(len("\r\n")) + m.bodySize }

func (m *mail) judge(ctx context.Context) (door.Outcome, error) {
	// Local mail may have none, which is for the MTA to report.
	if len(m.recipients) == 0 && m.envelope.Door != door.LocalMilter {
		m.fail(errors.New("the MTA sent a message without an accepted recipient"))
	}
	if !m.gathering() {
		return door.Outcome{}, m.fault
	}
	content := m.content // a check that has timed out may go on reading it
	seen := door.Content{Message: &content, Size: m.size(), HeaderTooLarge: m.headerTooLarge}
	if m.lines.over && m.mayFold {
		seen.FoldAt = m.lines.limit
	}
	return m.transaction.Message(ctx, seen), nil
}

func (m *mail) fail(cause error) {
	if m.fault == nil {
		m.fault = cause
	}
	m.content.Header = nil
	m.dropBody()
}

func (m *mail) dropBody() {
	_ = m.content.Close()
	m.content.Body = nil
}

func (m *mail) close(ctx context.Context) {
	m.dropBody()
	if m.hasToken {
		<-m.inFlight
	}
	if !m.taken {
		m.transaction.Abort(ctx)
	}
}
