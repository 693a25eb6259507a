package acl

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// evaluation is what comes up while one rule is tried. Readers of facts cannot
// return an error through a condition, so they leave it here.
type evaluation struct {
	rule      *rule
	fault     *fault
	unscanned bool // it read a check whose result this door was not given
	doubts    []doubt
	final     door.Reply
	readings  []door.Reading
}

// doubt is a temperror that the condition has read.
type doubt struct {
	method  method
	outcome mailauth.Outcome
	// possible is how many results a retry might give instead, and supposed is
	// the one that is being tried, from 1, or 0 for the temperror itself.
	possible, supposed int
}

func (e *evaluation) failed() bool { return e.fault != nil || e.unscanned }

func (w *walk) fail(f *fault) {
	if w.current.fault == nil {
		w.current.fault = f
	}
}

func (w *walk) failOn(err error) {
	if err != nil {
		w.fail(ourFault(err))
	}
}

// holds evaluates a rule's condition. It is a fault if the answer hangs on a
// temperror, that is, if some result that a retry might give would change it.
func (w *walk) holds(r *rule) bool {
	if r.when == nil {
		return true
	}
	holds := w.evaluate(r)
	if len(w.current.doubts) > 0 && w.current.fault == nil && !r.onlyAnnotates() && w.couldDiffer(r, holds, 0) {
		w.fail(dnsFault(w.current.doubts))
	}
	return holds
}

func (w *walk) evaluate(r *rule) bool {
	holds, err := r.when.Holds(w)
	if err != nil {
		// As in int(header("X")). It would fail at every try, and the mistake may be
		// the rule's, so the message is neither deferred nor refused, but held.
		w.fail(&fault{cause: "its condition failed: " + err.Error(), theirs: true})
	}
	return holds
}

// couldDiffer tries every result for the doubts from the ith on.
func (w *walk) couldDiffer(r *rule, holds bool, i int) bool {
	if i == len(w.current.doubts) {
		// Other results may lead the condition to further doubts.
		differs := w.evaluate(r) != holds
		return differs || i < len(w.current.doubts) && w.couldDiffer(r, holds, i)
	}
	defer func() { w.current.doubts[i].supposed = 0 }()
	for n := range w.current.doubts[i].possible {
		w.current.doubts[i].supposed = n + 1
		if w.couldDiffer(r, holds, i+1) {
			return true
		}
	}
	return false
}

// suppose gives a method's result, or the one that is being tried in place of
// its temperror. A rule that names temperror has said itself what that means.
func suppose[T any](w *walk, m method, outcome mailauth.Outcome, actual T, possible []T) T {
	r := w.current.rule
	if outcome.Result != mailauth.TempError || r.when == nil || slices.Contains(r.when.Literals(string(m)), string(mailauth.TempError)) {
		return actual
	}
	i := slices.IndexFunc(w.current.doubts, func(d doubt) bool { return d.method == m })
	if i < 0 {
		w.current.doubts = append(w.current.doubts, doubt{method: m, outcome: outcome, possible: len(possible)})
		return actual
	}
	if n := w.current.doubts[i].supposed; n > 0 {
		return possible[n-1]
	}
	return actual
}

func dnsFault(doubts []doubt) *fault {
	worst := doubts[max(0, slices.IndexFunc(doubts, func(d doubt) bool { return d.outcome.Ours }))]
	return temporaryDNS(worst.method, worst.outcome)
}

func temporaryDNS(m method, outcome mailauth.Outcome) *fault {
	return &fault{
		cause:  fmt.Sprintf("%s hangs on a temporary error: %s", m, outcome.Reason),
		reply:  door.Reply{Code: 451, Status: "4.4.3", Text: "Temporary DNS failure while checking the sender, try again later"},
		theirs: !outcome.Ours,
	}
}
