package history

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// tie is one way in which an Entry can belong to a record. An Entry leaves a link
// behind, and a later one finds the record by it. A link is only a hash, and only the
// latest record has it, so the record itself must bear the tie out.
type tie struct {
	// finds and leaves give a link, or 0. The second is told what the first gave.
	finds  func(*Entry) link
	leaves func(e *Entry, sought link) link
	holds  func(*Entry, *record) bool
	// lasts says for how long the link is needed, once its batch is over.
	lasts func(*Entry, *attempt) time.Duration
}

const (
	// longestData is how long a client may take from RCPT to the end of its data.
	longestData = time.Hour
	// longestQueue is how long MTAs keep trying, and a little more.
	longestQueue = 7 * day
	longestHold  = 90 * day
	// sameMoment is how far apart two reports of one event can lie.
	sameMoment = time.Minute
	// longestLag is how long the second of those may take to arrive.
	longestLag = 15 * time.Minute
	// These keep a sender who is always deferred from growing one record for ever.
	mostAttempts, mostVerdicts = 100, 3000
)

var ties = [...]tie{
	// The lines of one transaction at one door.
	{attemptLink, sameLink, hasAttempt, untilJudged},
	// One queue id, at both doors and in the MTA's log.
	{queueLink, sameLink, hasQueueID, whileQueued},
	// One RCPT, which has no queue id yet, at both doors and in the MTA's log.
	{rcptLink, sameLink, hasRcpt, whileRcptMayRecur},
	// Another try at a recipient that was deferred, at any host.
	{retryLink(true), ifDeferred, awaitsRetry, lasting(longestQueue)},
	{retryLink(false), ifDeferred, awaitsRetry, lasting(longestQueue)},
	// The next hop, which is a content filter or another host. It is seen before or after the copy is sent.
	{nextHopLink, ownHopLink, isSameMessage, lasting(longestLag)},
	{hopIntoLink, hopOutLink, isSameMessage, lasting(longestLag)},
}

type link int64

func linkOf(parts ...string) link { return link(hash(parts...)>>2 | 1) }

func sameLink(_ *Entry, sought link) link { return sought }

func lasting(d time.Duration) func(*Entry, *attempt) time.Duration {
	return func(*Entry, *attempt) time.Duration { return d }
}

func attemptLink(e *Entry) link {
	if e.attempt.ID == "" {
		return 0
	}
	return linkOf("attempt", e.attempt.Host, e.attempt.Door, e.attempt.ID)
}

func hasAttempt(e *Entry, r *record) bool { return r.attemptOf(e) != nil }

// attemptOf finds the attempt that e tells of.
func (r *record) attemptOf(e *Entry) *attempt {
	seen := &e.attempt
	return find(r.Attempts, func(a *attempt) bool {
		switch {
		case a.Host != seen.Host:
			return false
		case e.logged == nil:
			return a.Door == seen.Door && a.ID == seen.ID && a.ID != "" && a.Time.Sub(seen.Time).Abs() < longestData
		case seen.QueueID != "":
			return a.QueueID == seen.QueueID
		default:
			return a.peer() == seen.Client && a.Time.Sub(seen.Time).Abs() < longestData
		}
	})
}

func untilJudged(_ *Entry, a *attempt) time.Duration {
	if a.judged() && !slices.ContainsFunc(a.Verdicts, (*verdict).open) {
		return 0
	}
	return longestData
}

func queueLink(e *Entry) link {
	if e.attempt.QueueID == "" {
		return 0
	}
	return linkOf("queue", e.attempt.Host, e.attempt.QueueID)
}

// hasQueueID allows for Postfix, whose short ids come round again.
func hasQueueID(e *Entry, r *record) bool {
	seen := &e.attempt
	return slices.ContainsFunc(r.Attempts, func(a *attempt) bool {
		apart := seen.Time.Sub(a.Time).Abs()
		switch {
		case a.Host != seen.Host || a.QueueID != seen.QueueID:
			return false
		case e.logged != nil:
			// The log may spell an odd Message-ID in its own way.
			return mayBeEqual(a.MessageID, seen.MessageID) || apart < longestLag && a.Door != "" && mayBeEqual(a.Sender, seen.Sender)
		default:
			return apart < longestData && (a.Door == "" || strings.EqualFold(a.Sender, seen.Sender) && (a.Door != seen.Door || a.ID == seen.ID))
		}
	})
}

func mayBeEqual(a, b string) bool { return a == b || a == "" || b == "" }

func whileQueued(e *Entry, _ *attempt) time.Duration {
	if e.verdict.Action == door.Hold || e.logged != nil && e.logged.Status == mtalog.Held {
		return longestHold
	}
	return longestQueue
}

func rcptLink(e *Entry) link {
	if e.verdict.judged() || e.logged != nil && e.logged.Status != mtalog.Refused {
		return 0
	}
	return linkOf("rcpt", e.attempt.Host, ipText(e.attempt.peer()), e.attempt.Sender, e.recipient())
}

// sighting is one RCPT as one witness saw it.
type sighting struct {
	by      witness
	refusal string
	judged  bool // the message came for it
}

type witness int

const (
	byFront witness = iota
	byDoor
	byLog
)

func (a *attempt) witness() witness {
	switch {
	case a.Door == "":
		return byLog
	case a.Part == door.Front:
		return byFront
	}
	return byDoor
}

// leadsTo reports whether the two can be one RCPT on its way from policyd to the milter to the log.
func (first sighting) leadsTo(second sighting) bool {
	switch {
	case first.by >= second.by:
		return false
	case second.by == byDoor:
		return first.refusal == ""
	default:
		return !first.judged // the MTA has refused it, by itself or for us
	}
}

func hasRcpt(e *Entry, r *record) bool {
	this := sighting{by: e.attempt.witness(), refusal: e.refusal()}
	var others []sighting
	for _, a := range r.Attempts {
		v := a.verdictOn(e.recipient())
		if v != nil && a.Host == e.attempt.Host && a.Time.Sub(e.attempt.Time).Abs() < sameMoment {
			others = append(others, sighting{a.witness(), v.Reply, v.judged()})
		}
	}
	for _, l := range r.Logged {
		if l.Status == mtalog.Refused && strings.EqualFold(l.Recipient, e.recipient()) && l.Time.Sub(e.attempt.Time).Abs() < sameMoment {
			others = append(others, sighting{by: byLog, refusal: l.Reply})
		}
	}
	// The log may lag behind many equal refusals, and each of its lines is the echo of one.
	repeats := this.by != byLog && slices.ContainsFunc(others, func(s sighting) bool { return s.by == this.by })
	return !repeats && slices.ContainsFunc(others, func(s sighting) bool { return s.leadsTo(this) || this.leadsTo(s) })
}

// whileRcptMayRecur keeps the milter's first RCPT, for policyd's refusals before it.
func whileRcptMayRecur(e *Entry, a *attempt) time.Duration {
	v := a.verdictOn(e.recipient())
	if e.logged == nil && v.judged() && (a.Door != "milterd" || v != a.Verdicts[0]) {
		return 0
	}
	return longestLag
}

func retryLink(byMessageID bool) func(*Entry) link {
	return func(e *Entry) link {
		a, client, messageID := &e.attempt, "", ""
		if a.Sender == "" { // all bounces have one sender, but do not come from one host
			client = a.Helo
		}
		if byMessageID {
			messageID = a.MessageID
		}
		if e.logged != nil && e.refusal() == "" || e.recipient() == "" || byMessageID && messageID == "" {
			return 0
		}
		return linkOf("retry", a.Sender, client, e.recipient(), messageID)
	}
}

func ifDeferred(e *Entry, sought link) link {
	if !temporary(e.refusal()) {
		return 0
	}
	return sought
}

func awaitsRetry(e *Entry, r *record) bool {
	first, verdicts := r.Attempts[0], len(r.Logged)
	for _, a := range r.Attempts {
		verdicts += len(a.Verdicts)
	}
	if len(r.Attempts) >= mostAttempts || verdicts >= mostVerdicts || e.attempt.Time.Sub(first.Time) > longestQueue {
		return false
	}
	// If the Message-ID is known, a recipient that passes RCPT must wait to show the same.
	// Postfix shows policyd none.
	known, a := r.messageID(), &e.attempt
	willShowID := e.logged == nil && e.verdict.open() && (a.Door != "policyd" || a.MTA != "" || a.Part == door.Front)
	if known != "" && willShowID || !mayBeEqual(known, a.MessageID) {
		return false
	}
	return strings.EqualFold(first.Sender, e.attempt.Sender) && r.courseOf(e.recipient()).ending() == Deferred
}

// hopLink waits for the message, since only that can bear the tie out.
func hopLink(direction, queueID string, e *Entry) link {
	if queueID == "" || e.logged == nil && !e.verdict.judged() {
		return 0
	}
	return linkOf(direction, queueID)
}

func ownHopLink(e *Entry, _ link) link { return hopLink("seen", e.attempt.QueueID, e) }
func hopIntoLink(e *Entry) link        { return hopLink("sent", e.attempt.QueueID, e) }
func nextHopLink(e *Entry) link        { return hopLink("seen", e.nextQueueID(), e) }
func hopOutLink(e *Entry, _ link) link { return hopLink("sent", e.nextQueueID(), e) }

func (e *Entry) nextQueueID() string {
	if e.logged == nil {
		return ""
	}
	return e.logged.Next
}

// A remote server chooses its reply, so the id that it gives counts only with the Message-ID.
// A message without one may get one at the next hop, and then the sender must do.
func isSameMessage(e *Entry, r *record) bool {
	if known := r.messageID(); known != "" && e.attempt.MessageID != "" {
		return known == e.attempt.MessageID
	}
	return strings.EqualFold(r.Attempts[0].Sender, e.attempt.Sender)
}

// add puts an Entry into its record, and returns the attempt that it tells of.
func (r *record) add(e *Entry) *attempt {
	a := r.attemptOf(e)
	switch {
	case a == nil:
		a = new(e.attempt)
		r.Attempts = append(r.Attempts, a)
	case e.logged != nil:
		a.MessageID = cmp.Or(a.MessageID, e.attempt.MessageID) // the MTA adds one that is missing
	default: // a later line knows more, such as the client behind an external relay
		began, verdicts, messageID := a.Time, a.Verdicts, a.MessageID
		*a = e.attempt
		a.Time, a.Verdicts, a.MessageID = began, verdicts, cmp.Or(a.MessageID, messageID)
	}
	if e.logged != nil {
		r.addLogged(*e.logged)
		return a
	}
	earlier := a.verdictOn(e.verdict.Recipient)
	if earlier == nil {
		a.Verdicts = append(a.Verdicts, new(e.verdict))
	} else {
		*earlier = e.verdict
	}
	return a
}

// addLogged keeps only the latest of a copy's deferrals, and a line that is read twice only once.
// Of a very large alias it keeps the first copies, and then some more that were not sent.
func (r *record) addLogged(l logged) {
	if len(r.Logged) >= 2*mostVerdicts || len(r.Logged) >= mostVerdicts && l.Status == mtalog.Sent && !r.hasDeferred(l) {
		return
	}
	earlier := find(r.Logged, func(old *logged) bool {
		return old.QueueID == l.QueueID && old.Host == l.Host && old.Status == l.Status &&
			old.Recipient == l.Recipient && old.Original == l.Original && (l.Status == mtalog.Deferred || old.Time.Equal(l.Time))
	})
	if earlier != nil && earlier.Time.Equal(l.Time) {
		return
	}
	if earlier != nil {
		l.Earlier = earlier.Earlier + 1
		r.Logged = slices.DeleteFunc(r.Logged, func(old *logged) bool { return old == earlier })
	}
	r.Logged = append(r.Logged, &l)
}

func (r *record) hasDeferred(l logged) bool {
	return slices.ContainsFunc(r.Logged, func(old *logged) bool { return old.Status == mtalog.Deferred && old.Recipient == l.Recipient })
}

// join makes one record of two. The older keeps its id.
func join(a, b *record) *record {
	if a.id == 0 || b.id != 0 && b.id < a.id {
		a, b = b, a
	}
	a.Attempts, a.Logged = append(a.Attempts, b.Attempts...), append(a.Logged, b.Logged...)
	slices.SortStableFunc(a.Attempts, func(x, y *attempt) int { return x.Time.Compare(y.Time) })
	b.Attempts, b.Logged, b.into = nil, nil, a
	return a
}

// current is the record that r has become part of, or r itself.
func (r *record) current() *record {
	for r != nil && r.into != nil {
		r = r.into
	}
	return r
}
