package history

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// Scope limits what is read to the mail of these domains. An empty Scope is all mail.
type Scope []string

func (s Scope) has(domain string) bool {
	return len(s) == 0 || slices.ContainsFunc(s, func(d string) bool { return domain != "" && address.Domain(d) == domain })
}

func domainOf(mailbox string) string {
	at := strings.LastIndexByte(mailbox, '@')
	if at < 0 {
		return ""
	}
	return address.Domain(mailbox[at+1:])
}

// view gives what scope may see of a record, or nil if that is nothing.
func (r *record) view(scope Scope) *Message {
	m := &Message{ID: r.id}
	var hidden []string
	shared := false
	for _, recipient := range r.recipients() {
		c := r.courseOf(recipient)
		if !scope.has(domainOf(recipient)) {
			c, shared = c.asSeenBySender(scope), true
		}
		if c == nil {
			hidden = append(hidden, recipient)
			continue
		}
		m.courses = append(m.courses, c)
	}
	if len(m.courses) == 0 {
		return nil
	}
	if shared {
		r.forgetWhoHeld()
	}
	m.hidden = hidden
	m.describe()
	for _, c := range m.courses {
		m.Recipients = append(m.Recipients, m.summary(c))
	}
	return m
}

// borrowsRule reports whether the verdict names another recipient's rule.
func (v *verdict) borrowsRule() bool { return strings.HasPrefix(v.Reason, door.HeldWithOthers) }

// forgetWhoHeld changes a record that was loaded for a reader with domains. A message
// is held as a whole, so the rule that held a copy may be another domain's.
func (r *record) forgetWhoHeld() {
	for _, a := range r.Attempts {
		for _, v := range a.Verdicts {
			if v.borrowsRule() {
				v.Rule = ""
			}
		}
	}
	for _, l := range r.Logged {
		if l.Status == mtalog.Held {
			l.Reply = ""
		}
	}
}

// asSeenBySender is nil unless a domain of the scope sent the mail. Of another domain's
// mailbox on this site, it then learns what the SMTP replies told it and no more.
func (c *course) asSeenBySender(scope Scope) *course {
	first := c.turns[0]
	theirs := func(t turn) bool { return !t.hop && !scope.has(t.owner()) }
	switch {
	case slices.ContainsFunc(c.turns, theirs):
		return nil
	case first.verdict != nil && first.verdict.External:
		return c
	}
	seen := &course{address: c.address, tries: c.tries}
	for _, t := range c.turns {
		if t.hop || t.verdict == nil {
			continue
		}
		seen.last = &verdict{Recipient: t.verdict.Recipient, Stage: t.verdict.Stage, Action: door.Accept}
		if t.verdict.Reply != "" {
			seen.last.Action, seen.last.Reply = t.verdict.Action, t.verdict.Reply
		}
		seen.turns = append(seen.turns, turn{attempt: t.attempt, verdict: seen.last})
	}
	if seen.last == nil {
		return nil
	}
	return seen
}

// attempts are those that a recipient in view was part of.
func (m *Message) attempts() []*attempt {
	var attempts []*attempt
	for _, c := range m.courses {
		for _, t := range c.turns {
			if !slices.Contains(attempts, t.attempt) {
				attempts = append(attempts, t.attempt)
			}
		}
	}
	return attempts
}

// describe takes the envelope from the attempt that knows the most.
func (m *Message) describe() {
	knows := func(t turn) int {
		switch {
		case t.hop:
			return 0
		case t.verdict == nil:
			return 1
		case !t.verdict.judged():
			return 2
		}
		return 3
	}
	best := m.courses[0].turns[0]
	m.Time = best.Time
	for _, c := range m.courses {
		for _, t := range c.turns {
			if cmp.Or(cmp.Compare(knows(t), knows(best)), t.Time.Compare(best.Time)) > 0 {
				best = t
			}
			if t.Time.Before(m.Time) && !t.hop {
				m.Time = t.Time
			}
		}
	}
	a := best.attempt
	m.Host, m.QueueID, m.Sender, m.From, m.Subject, m.MessageID = a.Host, a.QueueID, a.Sender, a.From, a.Subject, a.MessageID
	m.Client, m.Name, m.Helo, m.Login, m.TLS, m.Relay = a.Client, a.ClientName, a.Helo, a.Login, a.TLS, a.Relay
	m.Size, m.SPF, m.DKIM, m.DMARC, m.ARC, m.Scores = a.Size, a.SPF, a.DKIM, a.DMARC, a.ARC, a.Scores
}

func (m *Message) summary(c *course) Recipient {
	r := Recipient{Address: c.address, Ending: c.ending(), Attempts: c.tries}
	if v := c.last; v != nil {
		r.Action, r.Rule, r.Reply, r.Reason = v.Action, v.Rule, m.veil(v.Reply), m.veil(v.Reason)
		r.Facts, r.To, r.Shadow, r.External = m.veilFacts(v.Facts), v.To, v.Shadow, v.External
	}
	delivery := func(l *logged) Delivery {
		d := Delivery{Status: l.Status, Reply: m.veil(l.Reply), Time: l.Time, Relay: l.Relay}
		if !strings.EqualFold(l.Recipient, c.address) {
			d.To = l.Recipient
		}
		return d
	}
	if len(c.copies) > 0 {
		r.Delivery = new(delivery(c.worst()))
	}
	if len(c.copies) > 1 {
		for _, l := range c.copies {
			r.Copies = append(r.Copies, delivery(l))
		}
	}
	return r
}

// veil takes the recipients that are out of view out of a text, since one reply may serve them all.
func (m *Message) veil(text string) string {
	for _, other := range m.hidden {
		text = replaceAddress(text, other, "another recipient")
	}
	return text
}

func (m *Message) veilFacts(facts []door.Reading) []door.Reading {
	if len(m.hidden) == 0 {
		return facts
	}
	var veiled []door.Reading
	for _, fact := range facts {
		veiled = append(veiled, door.Reading{Name: m.veil(fact.Name), Value: m.veil(fact.Value), Reason: m.veil(fact.Reason)})
	}
	return veiled
}

// replaceAddress finds an address in any case of its letters, but not as part of a longer one.
func replaceAddress(text, mailbox, with string) string {
	for at := 0; mailbox != "" && at+len(mailbox) <= len(text); at++ {
		before, after := text[:at], text[at+len(mailbox):]
		if strings.EqualFold(text[at:at+len(mailbox)], mailbox) && !endsInName.MatchString(before) && !beginsInDomain.MatchString(after) {
			text = before + with + after
			at += len(with) - 1
		}
	}
	return text
}

var endsInName, beginsInDomain = regexp.MustCompile(`[\pL\pN_+.-]$`), regexp.MustCompile(`^[.-]?[\pL\pN]`)
