package acl

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// doubt is a temperror that a condition has read.
type doubt struct {
	method  method
	outcome mailauth.Outcome
	// possible is how many results a retry might give instead, and supposed is
	// the one that is being tried, from 1, or 0 for the temperror itself.
	possible, supposed int
}

// decide evaluates the condition. It is a fault if the answer hangs on a
// temperror, that is, if some result that a retry might give would change it.
func (t *trial) decide() bool {
	holds := t.evaluate(t.rule.when)
	if len(t.doubts) == 0 || t.fault != nil || t.rule.action.annotates {
		return holds
	}
	unscanned := t.unscanned
	differs := t.couldDiffer(holds && !unscanned, 0)
	if differs {
		// Our own resolver's failure counts first, since waiting cures it.
		worst := t.doubts[max(0, slices.IndexFunc(t.doubts, func(d doubt) bool { return d.outcome.Ours }))]
		t.fail(temporaryDNS(worst.method, worst.outcome))
	}
	t.unscanned = unscanned && t.fault == nil
	return holds
}

// couldDiffer tries every result for the doubts from the ith on.
func (t *trial) couldDiffer(applies bool, i int) bool {
	if i == len(t.doubts) {
		// Other results may lead the condition to further doubts.
		t.unscanned = false
		holds := t.evaluate(t.rule.when)
		differs := applies != (holds && !t.unscanned)
		return differs || i < len(t.doubts) && t.couldDiffer(applies, i)
	}
	defer func() { t.doubts[i].supposed = 0 }()
	for n := range t.doubts[i].possible {
		t.doubts[i].supposed = n + 1
		if t.couldDiffer(applies, i+1) {
			return true
		}
	}
	return false
}

// suppose gives a method's result, or the one that is being tried in place of
// its temperror. A rule that names temperror has said itself what that means.
func suppose[T any](t *trial, m method, outcome mailauth.Outcome, actual T, possible []T) T {
	when := t.rule.when
	if outcome.Result != mailauth.TempError || when == nil || slices.Contains(when.Literals(string(m)), string(mailauth.TempError)) {
		return actual
	}
	i := slices.IndexFunc(t.doubts, func(d doubt) bool { return d.method == m })
	if i < 0 {
		t.doubts = append(t.doubts, doubt{method: m, outcome: outcome, possible: len(possible)})
		return actual
	}
	if n := t.doubts[i].supposed; n > 0 {
		return possible[n-1]
	}
	return actual
}

func temporaryDNS(m method, outcome mailauth.Outcome) *fault {
	return &fault{
		cause:  fmt.Sprintf("%s hangs on a temporary error: %s", m, outcome.Reason),
		reply:  door.Reply{Code: 451, Status: "4.4.3", Text: "Temporary DNS failure while checking the sender, try again later"},
		theirs: !outcome.Ours,
	}
}
