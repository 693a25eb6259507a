package policyd

import (
	"time"

	"github.com/postern/postern/internal/policy/door"
)

const (
	// messageGrace is how long a drain waits for the next request about a message.
	// It is short because an MTA does not tell of a client that has left, and new
	// mail is deferred until this process has made way for the next.
	messageGrace = 5 * time.Second
	// longestGrace bounds the wait for clients that go on and on.
	longestGrace = 15 * time.Second
	gracePoll    = 20 * time.Millisecond
)

func shuttingDown() door.Reply {
	return door.Reply{Code: 451, Status: "4.3.2", Text: "Policy service is shutting down, try again later"}
}

// finishMessages turns new messages away, and returns when the others have ended
// or fallen silent. The listener must stay open until then: Exim connects for each
// request, and Postfix for each of its calls at DATA.
func (s *service) finishMessages() {
	s.draining.Store(true)
	for now, end := time.Now(), time.Now().Add(longestGrace); now.Before(end); now = time.Now() {
		if !s.postfix.transactions.awaitsAny(now) && !s.exim.transactions.awaitsAny(now) {
			return
		}
		time.Sleep(gracePoll)
	}
}

// tooLateFor reports whether a RCPT would begin a message that a drain must wait for.
func (s *service) tooLateFor(t *transaction) bool {
	return s.draining.Load() && len(t.passed) == 0 && !t.leftToMilter
}

// await notes, at the end of a request, whether another may follow.
func (t *transaction) await() {
	var until int64
	if len(t.passed) > 0 && !t.refusal.Refuses() {
		until = time.Now().Add(messageGrace).UnixNano()
	}
	t.awaitedUntil.Store(until)
}

// hangUp spares a drain the wait for a message whose smtpd has gone.
func (c *postfixCaller) hangUp() {
	if c.last != nil {
		c.last.awaitedUntil.Store(0)
	}
}

func (ts *transactions) awaitsAny(now time.Time) bool {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for _, e := range ts.open.entries {
		if e.value.awaitedUntil.Load() > now.UnixNano() {
			return true
		}
	}
	return false
}
