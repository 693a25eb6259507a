// Package events sends every decision and every delivery outcome, as JSON, to a
// file, a Redis stream or a webhook. Each of these has a backlog of its own, so
// that a slow one delays neither the mail nor the others. A decision is the line
// that the log has. A delivery comes from relayd, from Exim's event_action, or
// from the MTA's log.
package events

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/task"
)

const (
	fileKind = iota
	streamKind
	webhookKind
)

var kinds = [...]string{fileKind: "events.file", streamKind: "events.stream", webhookKind: "events.webhook"}

// Sink takes events and never blocks. One lasts as long as its process, so
// that a reload loses none.
type Sink struct {
	settings atomic.Pointer[Settings]
	queues   [len(kinds)]*backlog.Queue[[]byte]
}

// NewSink returns a Sink that has nowhere to send to yet.
func NewSink() *Sink {
	s := new(Sink)
	s.Use(new(Settings))
	for kind, name := range kinds {
		s.queues[kind] = backlog.New(name, func(ctx context.Context, events [][]byte) (int, error) {
			to := s.settings.Load().targets[kind]
			if to == nil {
				return 0, fmt.Errorf("%w: it is no longer in the policy file", backlog.ErrHopeless)
			}
			return 0, to.send(ctx, events)
		})
	}
	return s
}

// Use puts settings in force, also for the events that wait.
func (s *Sink) Use(settings *Settings) { s.settings.Store(settings) }

// Run sends events until ctx ends, and then flushes for a few seconds at most.
func (s *Sink) Run(ctx context.Context, log *slog.Logger) {
	task.Each("sending events", s.queues[:], 0, func(_ int, q *backlog.Queue[[]byte]) { q.Run(ctx, log) })
}

// Counts has the totals for the file, the stream and the webhook.
func (s *Sink) Counts() []backlog.Count {
	var counts []backlog.Count
	for _, q := range s.queues {
		counts = append(counts, q.Count())
	}
	return counts
}

// add encodes an event only if it has somewhere to go.
func (s *Sink) add(encode func() []byte) {
	var event []byte
	for kind, to := range s.settings.Load().targets {
		if to == nil {
			continue
		}
		if event == nil {
			event = encode()
		}
		s.queues[kind].Add(event, cap(event))
	}
}

// Decision sends d, and keeps no reference to it.
func (s *Sink) Decision(d *door.Decision) {
	s.add(func() []byte {
		var scratch [1024]byte
		return slices.Clone(d.AppendJSON(scratch[:0]))
	})
}

// Locked sends a new lock.
func (s *Sink) Locked(lock locks.Lock) {
	s.add(func() []byte {
		event, _ := json.Marshal(struct { // none of its types can fail
			Time time.Time `json:"time"`
			Msg  string    `json:"msg"`
			locks.Lock
		}{lock.Since, "lock", lock})
		return event
	})
}

// delivery is how one attempt for one recipient ended.
type delivery struct {
	Time         time.Time     `json:"time"`
	Msg          string        `json:"msg"`
	Status       relayd.Status `json:"status"`
	Source       string        `json:"source"`
	Sender       string        `json:"sender"`
	Recipient    string        `json:"recipient"`
	QueueID      string        `json:"queue_id,omitempty"`
	RemoteIP     netip.Addr    `json:"remote_ip,omitzero"`
	RemotePort   uint16        `json:"remote_port,omitempty"`
	RemoteName   string        `json:"remote_name,omitempty"`
	TLS          string        `json:"tls,omitempty"`
	Confirmation string        `json:"confirmation,omitempty"`
	Error        string        `json:"error,omitempty"`
}

func (s *Sink) delivery(d delivery) {
	s.add(func() []byte {
		d.Msg = "delivery"
		event, _ := json.Marshal(d) // none of its types can fail
		return event
	})
}

// Relayed sends one of relayd's outcomes.
func (s *Sink) Relayed(o relayd.Outcome) {
	s.delivery(delivery{
		Time: o.Time, Status: o.Status, Source: "relayd", Sender: o.Sender, Recipient: o.Recipient, QueueID: o.QueueID,
		RemoteIP: o.Remote.Addr.Addr(), RemotePort: o.Remote.Addr.Port(), RemoteName: o.Remote.Name, TLS: o.Remote.TLS,
		Confirmation: o.Confirmation, Error: o.Error,
	})
}

// logged is what the MTA's log says of a copy. It has a delivery's keys where it can.
type logged struct {
	Time         time.Time     `json:"time"`
	Msg          string        `json:"msg"`
	Status       mtalog.Status `json:"status"`
	Source       string        `json:"source"`
	MTA          string        `json:"mta"`
	Sender       *string       `json:"sender,omitempty"`
	Recipient    string        `json:"recipient,omitempty"`
	Original     string        `json:"original_recipient,omitempty"`
	QueueID      string        `json:"queue_id,omitempty"`
	NextQueueID  string        `json:"next_queue_id,omitempty"`
	MessageID    string        `json:"message_id,omitempty"`
	Client       netip.Addr    `json:"client,omitzero"`
	Relay        string        `json:"relay,omitempty"`
	Confirmation string        `json:"confirmation,omitempty"`
	Error        string        `json:"error,omitempty"`
}

// Logged sends an event of the MTA's log.
func (s *Sink) Logged(e mtalog.Event) {
	s.add(func() []byte {
		l := logged{
			Time: e.Time, Msg: "delivery", Status: e.Status, Source: "log", MTA: e.MTA, Sender: e.Sender, Recipient: e.Recipient,
			Original: e.Original, QueueID: e.QueueID, NextQueueID: e.NextQueueID, MessageID: e.MessageID, Client: e.Client, Relay: e.Relay,
		}
		if e.Status == mtalog.Sent || e.Status == mtalog.Released {
			l.Confirmation = e.Reply
		} else {
			l.Error = e.Reply
		}
		event, _ := json.Marshal(l) // none of its types can fail
		return event
	})
}
