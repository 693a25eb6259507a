// Package historytest fills a history with mail that has gone through the real engine.
package historytest

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// Mail is one attempt, as a milter would see it.
type Mail struct {
	Time                            time.Time // zero is now
	Client, ClientName, Helo, Login string    // the client is 203.0.113.5 unless it is given
	TLS                             bool
	Sender                          string
	Recipients                      []string
	From, Subject, MessageID        string // From is the sender unless it is given
	Header                          string // more lines, each ending in LF
	Size                            int64
	QueueID                         string
	Checks                          map[string]check.Result // in place of asking them
	// Log is what the MTA goes on to log, if it takes the message. The time, the queue id
	// and the envelope are filled in. With Delivered, the other copies are logged as sent.
	Log       []mtalog.Event
	Delivered bool
}

// Fill sends the mail, in its order, through the policy of s and into s.History.
func Fill(ctx context.Context, s *setup.Setup, mail []Mail) error {
	for some := range slices.Chunk(mail, 1000) {
		entries, err := Entries(ctx, s, some)
		if err == nil {
			err = s.History.Write(ctx, entries)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Entries is Fill without the writing.
func Entries(ctx context.Context, s *setup.Setup, mail []Mail) ([]*history.Entry, error) {
	var entries []*history.Entry
	var now time.Time
	services := s.Services
	services.Now = func() time.Time { return now }
	services.Log = func(door.Decision) {}
	services.Record = func(d door.Decision, e door.Evidence) { entries = append(entries, s.History.Verdict(&d, &e)) }
	policy := s.Policy.With(services)
	for _, m := range mail {
		now = cmp.Or(m.Time, time.Now())
		events, err := m.send(ctx, policy, now)
		if err != nil {
			return nil, err
		}
		for _, e := range events {
			entries = append(entries, s.History.Logged(e))
		}
	}
	return entries, nil
}

func (m *Mail) send(ctx context.Context, policy *acl.Policy, now time.Time) ([]mtalog.Event, error) {
	client, err := netip.ParseAddr(cmp.Or(m.Client, "203.0.113.5"))
	if err != nil {
		return nil, err
	}
	id := fmt.Sprintf("%012X", rand.Uint64()>>16)
	envelope := &door.Envelope{
		Door: door.Milter, ID: strings.ToLower(id), Sender: address.Parse(m.Sender),
		Peer: door.Peer{IP: client, Name: m.ClientName, Helo: cmp.Or(m.Helo, m.ClientName, "mail.example.net"), Login: m.Login, TLS: m.TLS, Port: 25},
	}
	transaction := policy.Begin(envelope)
	for _, recipient := range m.Recipients {
		if !transaction.Recipient(ctx, address.Parse(recipient)).Reply.Refuses() {
			envelope.QueueID = cmp.Or(m.QueueID, id[:10])
		}
	}
	if envelope.QueueID == "" {
		return nil, nil
	}
	messageID := cmp.Or(m.MessageID, envelope.ID+"@"+cmp.Or(envelope.Sender.Domain, "example.net"))
	header, err := message.ParseHeader(fmt.Appendf(nil, "From: %s\nSubject: %s\nMessage-ID: <%s>\n%s", cmp.Or(m.From, m.Sender), m.Subject, messageID, m.Header))
	if err != nil {
		return nil, err
	}
	outcome := transaction.Message(ctx, door.Content{
		Message: &message.Message{Header: header, Body: message.NewSpool("")}, Size: cmp.Or(m.Size, 2000), Checks: m.Checks,
	})
	events := m.logOf(outcome)
	for i := range events {
		e := &events[i]
		e.Time, e.MTA, e.QueueID = cmp.Or(e.Time, now.Add(time.Second)), "postfix", cmp.Or(e.QueueID, envelope.QueueID)
		e.Envelope = mtalog.Envelope{Client: client, ClientName: m.ClientName, Sender: &m.Sender, MessageID: messageID}
	}
	return events, nil
}

func (m *Mail) logOf(outcome door.Outcome) []mtalog.Event {
	if outcome.Reply.Refuses() || outcome.Discard {
		return nil
	}
	events := slices.Clone(m.Log)
	for _, v := range outcome.Verdicts {
		told := slices.ContainsFunc(m.Log, func(e mtalog.Event) bool { return cmp.Or(e.Original, e.Recipient) == v.Recipient.String() })
		if !m.Delivered || told || v.Dropped() || outcome.Hold != "" {
			continue
		}
		targets := v.To
		if len(targets) == 0 {
			targets = []address.Address{v.Recipient}
		}
		for _, target := range targets {
			sent := mtalog.Event{Status: mtalog.Sent, Recipient: target.String(), Relay: "dovecot", Reply: "250 2.0.0 Saved"}
			if v.MayRelay {
				sent.Relay, sent.Reply = "mx."+target.Domain, "250 2.0.0 OK"
			}
			events = append(events, sent)
		}
	}
	return events
}
