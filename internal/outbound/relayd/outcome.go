package relayd

import (
	"bytes"
	"log/slog"
	"regexp"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/outbound"
)

// Status is what the MTA was told to do with a recipient, in the words of its log.
type Status string

// The three ends of an attempt.
const (
	Sent     Status = "sent"
	Deferred Status = "deferred"
	Bounced  Status = "bounced"
)

// Outcome is how one attempt for one recipient ended. Each text is one line.
type Outcome struct {
	Time      time.Time
	Status    Status
	Sender    string // empty for the null sender
	Recipient string
	QueueID   string          // the MTA's; unknown until the message has been seen
	Remote    outbound.Remote // the MX that was used, or else the last one tried, if any
	Mode      config.TLSMode  // empty unless an MX was used
	Reply     string          // what the MTA was told

	Confirmation string // the remote's final reply, if Sent
	Error        string // otherwise its refusal, or what went wrong
}

func (s *session) report(recipient string, res result) {
	o := Outcome{
		Time:      time.Now(),
		Status:    Deferred,
		Sender:    safetext.Line(address.Parse(s.tx.sender.Address).String()),
		Recipient: safetext.Line(address.Parse(recipient).String()),
		QueueID:   s.tx.queueID.id(),
		Remote:    s.tx.remote,
		Mode:      s.tx.mode,
		Reply:     safetext.Reply(res.reply.String()),
		Error:     safetext.Line(res.detail),
	}
	o.Remote.Name = safetext.Line(o.Remote.Name)
	switch res.reply.code / 100 {
	case 2:
		o.Status, o.Confirmation, o.Error = Sent, o.Error, ""
	case 5:
		o.Status = Bounced
	}
	s.Log.LogAttrs(s.ctx, slog.LevelInfo, "delivery", o.attrs()...)
	if s.Report != nil {
		s.Report(o)
	}
}

func (o Outcome) attrs() []slog.Attr {
	attrs := []slog.Attr{slog.String("status", string(o.Status)), slog.String("sender", o.Sender), slog.String("recipient", o.Recipient)}
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	add("queue_id", o.QueueID)
	add("remote_name", o.Remote.Name)
	if o.Remote.Addr.IsValid() {
		add("remote_addr", o.Remote.Addr.String())
	}
	add("mode", string(o.Mode))
	add("tls", o.Remote.TLS)
	if o.Remote.DANE {
		add("dane", "matched")
	}
	add("reply", o.Reply)
	add("confirmation", o.Confirmation)
	add("error", o.Error)
	return attrs
}

// queueIDFinder keeps the first Received header, which the MTA wrote itself.
type queueIDFinder struct {
	received []byte
	done     bool
}

const maxReceived = 4096

func (f *queueIDFinder) see(line []byte) {
	const name = "Received:"
	switch {
	case f.done:
	case len(line) == 0 || len(f.received) > maxReceived:
		f.done = true
	case f.received == nil:
		if len(line) >= len(name) && bytes.EqualFold(line[:len(name)], []byte(name)) {
			f.received = bytes.Clone(line)
		}
	case line[0] == ' ' || line[0] == '\t':
		f.received = append(f.received, line...)
	default:
		f.done = true
	}
}

var receivedID = regexp.MustCompile(`\sby\s.*?\sid\s+([0-9A-Za-z-]{1,64})`)

func (f *queueIDFinder) id() string {
	if match := receivedID.FindSubmatch(f.received); match != nil {
		return string(match[1])
	}
	return ""
}
