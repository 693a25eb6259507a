package history

import (
	"net/netip"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// Entry is one verdict, or one line of the MTA's log, on its way to the store.
type Entry struct {
	attempt  attempt // without its verdicts
	verdict  verdict // if logged is nil
	logged   *logged
	position mtalog.Position
}

// Bounds on what a client can make us keep.
const (
	longestText = 300
	mostFacts   = 20
)

const withheld = "(not kept)"

// Verdict makes the Entry for a decision.
func (s *Store) Verdict(d *door.Decision, e *door.Evidence) *Entry {
	entry := &Entry{
		attempt: attempt{
			Time: d.Time.UTC(), Host: s.host, Door: d.Door, MTA: d.MTA, Part: d.Part, ID: clip(d.ID), QueueID: clip(d.QueueID),
			Client: d.Client, ClientName: clip(d.ClientName), Helo: clip(d.Helo), Login: clip(d.Login), TLS: d.TLS, Trusted: e.Trusted,
			Peer: d.Peer, PeerName: clip(d.PeerName), PeerHelo: clip(d.PeerHelo), Relay: d.Relay, Proxy: d.Proxy, Port: d.Port,
			Sender: clip(d.Sender), From: clip(e.From), MessageID: bareMessageID(e.MessageID), Size: d.Size,
			SPF: d.SPF, DKIM: clip(d.DKIM), DMARC: d.DMARC, ARC: e.ARC, Scores: e.Scores,
		},
		verdict: verdict{
			Recipient: clip(d.Recipient), External: e.External, Stage: door.Stage(d.Stage), Action: door.Action(d.Action),
			Rule: d.Rule, Reply: d.Reply, Reason: clip(d.Reason), Fault: d.Fault, To: d.To, Matched: d.Matched, Shadow: d.Shadow,
		},
	}
	if s.subjects {
		entry.attempt.Subject = clip(e.Subject)
	} else if start, _, quotes := strings.Cut(entry.verdict.Reason, door.ConditionFailed); quotes && e.Subject != "" {
		entry.verdict.Reason = start + door.ConditionFailed + withheld
	}
	for _, fact := range e.Facts[:min(len(e.Facts), mostFacts)] {
		entry.verdict.Facts = append(entry.verdict.Facts, s.keptOf(fact, e.Subject))
	}
	return entry
}

// keptOf sees to it that a rule which reads the Subject does not bring it in by the back door.
func (s *Store) keptOf(fact door.Reading, subject string) door.Reading {
	if !s.subjects && strings.HasSuffix(strings.ToLower(fact.Name), `("subject")`) {
		fact.Value = withheld
	}
	// listed() and lookup() name what they were asked for.
	source, _, asks := strings.Cut(fact.Name, `", "`)
	if !s.subjects && asks && subject != "" {
		fact.Name = source + `", …)`
	}
	return door.Reading{Name: clip(fact.Name), Value: clip(fact.Value), Reason: clip(fact.Reason)}
}

// Logged makes the Entry for a line of the MTA's log.
func (s *Store) Logged(e mtalog.Event) *Entry {
	entry := &Entry{
		attempt: attempt{
			Time: e.Time.UTC(), Host: s.host, QueueID: clip(e.QueueID),
			Client: e.Client, ClientName: clip(e.ClientName), Helo: clip(e.Helo), MessageID: bareMessageID(e.MessageID),
		},
		logged: &logged{
			Time: e.Time.UTC(), Host: s.host, QueueID: clip(e.QueueID), Status: e.Status, Recipient: clip(e.Recipient),
			Original: clip(e.Original), Aliased: e.Aliased, Relay: clip(e.Relay), Reply: clip(e.Reply), Next: clip(e.NextQueueID),
		},
		position: e.Position,
	}
	if e.Sender != nil {
		entry.attempt.Sender = clip(*e.Sender)
	}
	return entry
}

// size is about how much memory the Entry holds.
func (e *Entry) size() int {
	const usual = 1000
	size := usual + len(e.attempt.Subject) + len(e.verdict.Reason)
	for _, fact := range e.verdict.Facts {
		size += len(fact.Name) + len(fact.Value) + len(fact.Reason)
	}
	return size
}

func (e *Entry) recipient() string {
	if e.logged != nil {
		return e.logged.Recipient
	}
	return e.verdict.Recipient
}

// refusal is the reply with which the client was turned away, if it was.
func (e *Entry) refusal() string {
	switch {
	case e.logged == nil && e.verdict.Action != door.Notify:
		return e.verdict.Reply
	case e.logged != nil && e.logged.Status == mtalog.Refused:
		return e.logged.Reply
	}
	return ""
}

// clip gives one line of UTF-8, which every database takes, and lets go of a long original.
func clip(text string) string {
	if len(text) > longestText {
		text = strings.ToValidUTF8(text[:longestText], "") + "…"
	}
	return safetext.Line(text)
}

func bareMessageID(id string) string {
	_, rest, opens := strings.Cut(id, "<")
	if opens {
		id, _, _ = strings.Cut(rest, ">")
	}
	return clip(strings.TrimSpace(id))
}

func ipText(ip netip.Addr) string {
	if !ip.IsValid() {
		return ""
	}
	return ip.String()
}
