package history

import (
	"cmp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// course is what happened to one recipient, from the first attempt to the last hop.
type course struct {
	address string
	turns   []turn
	tries   int
	// last is the verdict that counts. It is nil if only the MTA's log knows the recipient.
	last *verdict
	// copies has the latest line for each place that the copy went to.
	copies []*logged
}

// turn is one attempt, and what it holds for the recipient.
type turn struct {
	*attempt
	verdict *verdict // nil if no door saw it
	logged  []*logged
	hop     bool // it took the copy over from the turn before
}

// isHop reports whether the attempt was made by our own MTA, as to a content filter.
func (r *record) isHop(a *attempt) bool {
	return a.QueueID != "" && a != r.Attempts[0] && slices.ContainsFunc(r.Logged, func(l *logged) bool { return l.Next == a.QueueID })
}

// recipients lists those that the client gave, in their order.
func (r *record) recipients() []string {
	var addresses []string
	seen, judged := map[string]bool{}, map[string]bool{}
	add := func(address string) {
		key := strings.ToLower(address)
		if !seen[key] {
			seen[key], addresses = true, append(addresses, address)
		}
	}
	for _, a := range r.Attempts {
		judged[a.QueueID] = judged[a.QueueID] || a.judged() || r.isHop(a)
		if r.isHop(a) {
			continue
		}
		for _, v := range a.Verdicts {
			add(v.Recipient)
		}
	}
	for _, l := range r.Logged {
		// A door that has judged the message has named all its recipients. Other copies are the MTA's own.
		if l.Recipient != "" && (l.Status == mtalog.Refused || !judged[l.QueueID]) {
			add(cmp.Or(l.Original, l.Recipient))
		}
	}
	if len(addresses) == 0 {
		add("") // the MTA refused the client before it named any
	}
	return addresses
}

func (r *record) courseOf(address string) *course {
	c := &course{address: address}
	for _, a := range r.Attempts {
		v := a.verdictOn(address)
		// What policyd has passed on counts only if the milter never saw it.
		if v == nil || r.isHop(a) || a.witness() == byFront && v.open() && r.wasSeenAfterFront(a, address) {
			continue
		}
		c.turns = append(c.turns, turn{attempt: a, verdict: v})
		// A try that got no further than RCPT says less than the one before it.
		if c.last == nil || !v.open() || !c.last.judged() || c.last.Reply != "" {
			c.last = v
		}
	}
	c.addRefusals(r)
	if len(c.turns) == 0 {
		c.turns = []turn{{attempt: r.Attempts[0]}}
	}
	c.tries = len(c.turns)

	final := len(c.turns) - 1
	for c.turns[final].verdict != c.last && len(c.turns[final].logged) == 0 {
		final--
	}
	t := c.turns[final]
	switch {
	case len(t.logged) > 0:
		c.last, c.copies = t.verdict, t.logged[len(t.logged)-1:]
	case t.verdict == nil || t.verdict.Reply == "":
		c.copies = c.follow(r, final, []string{address})
	}
	return c
}

func (r *record) wasSeenAfterFront(front *attempt, address string) bool {
	return slices.ContainsFunc(r.Attempts, func(a *attempt) bool {
		return a.witness() == byDoor && a.Time.Sub(front.Time).Abs() < longestData && a.verdictOn(address) != nil
	})
}

// addRefusals adds the MTA's own refusals at RCPT, but not those that it logs for Postern.
func (c *course) addRefusals(r *record) {
	for _, l := range r.Logged {
		if l.Status != mtalog.Refused || !strings.EqualFold(l.Recipient, c.address) {
			continue
		}
		nearest := -1
		for i, t := range c.turns {
			apart := t.Time.Sub(l.Time).Abs()
			if t.verdict != nil && (apart < sameMoment || t.QueueID != "" && t.QueueID == l.QueueID) &&
				(nearest < 0 || t.explainsBetter(c.turns[nearest], l)) {
				nearest = i
			}
		}
		switch {
		case nearest < 0:
			a := *cmp.Or(find(r.Attempts, func(a *attempt) bool { return a.QueueID == l.QueueID }), r.Attempts[0])
			a.Time = l.Time
			c.turns = append(c.turns, turn{attempt: &a, logged: []*logged{l}})
			slices.SortStableFunc(c.turns, func(x, y turn) int { return x.Time.Compare(y.Time) })
		case c.turns[nearest].verdict.Reply == "":
			c.turns[nearest].logged = []*logged{l}
		}
	}
}

// explainsBetter chooses between turns that lie close, since a log may tell only the second.
func (t turn) explainsBetter(other turn, l *logged) bool {
	fit := func(t turn) int {
		switch reply := t.verdict.Reply; {
		case reply != "" && temporary(reply) == temporary(l.Reply):
			return 2
		case t.verdict.open():
			return 1
		}
		return 0
	}
	return fit(t) >= fit(other)
}

// follow adds the log's lines on a turn's copies, and goes on to where those were sent.
// names are the addresses that the copy is known by. It returns the latest line for each copy.
func (c *course) follow(r *record, at int, names []string) []*logged {
	t := &c.turns[at]
	if t.verdict != nil {
		names = slices.Concat(names, t.verdict.To)
	}
	var latest []*logged
	isAlias := t.verdict != nil && t.verdict == r.onlyAlias(t.attempt)
	for _, l := range r.Logged {
		if l.QueueID != t.QueueID || l.Host != t.Host || l.QueueID == "" {
			continue
		}
		if l.Recipient == "" && c.appliesToAll(l, &latest) {
			t.logged = append(t.logged, l)
		}
		if l.Recipient != "" && (contains(names, l.Recipient) || contains(names, l.Original) || isAlias && l.Aliased && t.verdictFor(l) == nil) {
			t.logged = append(t.logged, l)
			latest = slices.DeleteFunc(latest, func(old *logged) bool { return old.Recipient == "" || strings.EqualFold(old.Recipient, l.Recipient) })
			latest = append(latest, l)
		}
	}
	var copies []*logged
	for _, l := range latest {
		copies = append(copies, c.followHop(r, l, names)...)
	}
	return copies
}

// verdictFor finds the verdict on the recipient that a line names.
func (a *attempt) verdictFor(l *logged) *verdict {
	return find(a.Verdicts, func(v *verdict) bool {
		return strings.EqualFold(v.Recipient, cmp.Or(l.Original, l.Recipient)) || contains(v.To, l.Recipient)
	})
}

// onlyAlias finds whose the copies are that sendmail made for an alias. It logs no line
// for the alias itself. If that is so of several recipients, nobody can tell.
func (r *record) onlyAlias(a *attempt) *verdict {
	if !slices.ContainsFunc(r.Logged, func(l *logged) bool { return l.Aliased }) {
		return nil
	}
	unnamed := slices.DeleteFunc(slices.Clone(a.Verdicts), func(v *verdict) bool { return v.Reply != "" || v.Action == door.Discard })
	for _, l := range r.Logged {
		if l.QueueID == a.QueueID && l.Host == a.Host {
			named := a.verdictFor(l)
			unnamed = slices.DeleteFunc(unnamed, func(v *verdict) bool { return v == named })
		}
	}
	if len(unnamed) != 1 {
		return nil
	}
	return unnamed[0]
}

// appliesToAll gives a line on the whole message to each copy that is still in the queue.
func (c *course) appliesToAll(l *logged, latest *[]*logged) (applies bool) {
	if len(*latest) == 0 {
		*latest = []*logged{l}
		return true
	}
	for i, old := range *latest {
		if old.Status == mtalog.Deferred || old.Status == mtalog.Held || old.Status == mtalog.Released {
			mine := *l
			mine.Recipient = old.Recipient
			if l.Status == mtalog.Expired { // the last remote's reply says why
				mine.Reply, mine.Relay = cmp.Or(old.Reply, l.Reply), old.Relay
			}
			(*latest)[i], applies = &mine, true
		}
	}
	return applies
}

// followHop gives what became of a copy after the next hop took it, or else the line itself.
func (c *course) followHop(r *record, sent *logged, names []string) []*logged {
	switch {
	case sent.Recipient == "": // the whole message was queued again
	case sent.Original != "" && sent.Relay == "local": // Postfix's forward keeps the first original
		names = []string{sent.Recipient, sent.Original}
	default:
		names = []string{sent.Recipient}
	}
	var next turn
	for _, a := range r.Attempts {
		if sent.Next != "" && a.QueueID == sent.Next && next.verdict == nil && a.witness() != byFront {
			next = turn{attempt: a, verdict: a.verdictOn(sent.Recipient), hop: true}
		}
	}
	// The same hop is followed again for each of an alias's copies, but a loop must end.
	if next.attempt == nil || len(c.turns) > mostAttempts || next.attempt == c.turns[0].attempt {
		return []*logged{sent}
	}
	if next.verdict != nil && next.verdict.Action != door.Accept {
		c.last = next.verdict
	}
	c.turns = append(c.turns, next)
	copies := c.follow(r, len(c.turns)-1, names)
	if len(copies) == 0 && next.verdict == nil {
		return []*logged{sent}
	}
	return copies
}

func contains(addresses []string, address string) bool {
	return slices.ContainsFunc(addresses, func(a string) bool { return strings.EqualFold(a, address) })
}

// bestFirst orders what can become of a copy.
var bestFirst = []mtalog.Status{
	mtalog.Sent, mtalog.Released, mtalog.Deferred, mtalog.Held, mtalog.Deleted, mtalog.Expired, mtalog.Bounced, mtalog.Refused,
}

// worst is nil if the MTA's log has said nothing.
func (c *course) worst() *logged {
	if len(c.copies) == 0 {
		return nil
	}
	return slices.MaxFunc(c.copies, func(a, b *logged) int {
		return cmp.Compare(slices.Index(bestFirst, a.Status), slices.Index(bestFirst, b.Status))
	})
}

var (
	endingOfStatus = map[mtalog.Status]Ending{
		mtalog.Sent: Delivered, mtalog.Released: Accepted, mtalog.Deferred: Delayed, mtalog.Held: Held,
		mtalog.Deleted: Discarded, mtalog.Expired: Expired, mtalog.Bounced: Bounced, mtalog.Refused: Refused,
	}
	endingOfAction = map[door.Action]Ending{
		door.Accept: Accepted, door.Junk: Junked, door.Divert: Junked, door.Hold: Held, door.Discard: Discarded,
		door.Defer: Deferred, door.Split: Deferred, door.Reject: Refused, door.Notify: Refused,
	}
)

func (c *course) ending() Ending {
	var byVerdict Ending
	if c.last != nil {
		byVerdict = endingOfAction[c.last.Action]
	}
	l := c.worst()
	switch {
	case l == nil && (c.last == nil || c.last.open()):
		return Unfinished
	case l == nil, byVerdict == Discarded, byVerdict == Junked && l.Status == mtalog.Sent:
		return byVerdict
	case l.Status == mtalog.Refused && temporary(l.Reply):
		return Deferred
	}
	return endingOfStatus[l.Status]
}
