package acl_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/turns"
	"github.com/postern/postern/internal/testkit/policytest"
)

const retry = `message.mixed = "retry"` + "\n"

// many gives n addresses of one mailbox, each with a tag of its own.
func many(n int, local string) string {
	var list strings.Builder
	for i := range n {
		fmt.Fprintf(&list, "%s+%d ", local, i)
	}
	return list.String()
}

// insist sends a message again to all who got a 4xx, as a sending MTA does, up to
// 12 times. It counts the recipients by mailbox and last verdict.
func insist(t *testing.T, p *acl.Policy, m mail) (fates string, attempts int) {
	t.Helper()
	counts := map[string]int{}
	waiting := strings.Fields(m.to)
	for ; len(waiting) > 0 && attempts < 12; attempts++ {
		m.to, m.session = strings.Join(waiting, " "), &door.Session{}
		r, sent := m.send(p), waiting
		if n := strings.Count(r.String(), "452!"); n > 9 {
			t.Errorf("attempt %d has %d replies of 452", attempts+1, n)
		}
		waiting = nil
		for i, to := range sent {
			if v := r.final(i); v.Reply.Temporary() {
				waiting = append(waiting, to)
			} else {
				counts[strings.Split(to, "+")[0]+" "+string(v.Action)]++
			}
		}
	}
	for _, to := range waiting {
		counts[strings.Split(to, "+")[0]+" waits"]++
	}
	var lines []string
	for fate, n := range counts {
		lines = append(lines, fmt.Sprint(fate, " ", n))
	}
	slices.Sort(lines)
	return strings.Join(lines, ", "), attempts
}

func TestRetryMakesNoOneWaitWhileTheVerdictsAgree(t *testing.T) {
	tell(t, policy(t, retry+blocks),
		story{mail{to: "strict bob held later"}, "accept accept accept accept"},
		story{spamTo("strict twin trap"), "550 550 550"},
		story{spamTo("bob trap vip"), "accept discard accept"},
	)
}

func TestRetryGivesEachGroupATurn(t *testing.T) {
	tell(t, policy(t, retry+blocks),
		story{spamTo("strict bob held carl"), "451 451 451 451"},
		story{mail{from: "other@example.net", to: "strict bob"}, "accept accept"},
		story{spamTo("strict bob held carl"), "452! accept 452! accept"},
		story{spamTo("strict held"), "550 452!"},
		story{spamTo("held"), "hold"},
		// All is forgotten once each has had its answer.
		story{mail{to: "strict bob held carl"}, "accept accept accept accept"},
	)
}

func TestWhatIsRememberedRefusesNoOne(t *testing.T) {
	tell(t, policy(t, retry+blocks),
		story{spamTo("strict bob"), "451 451"},
		story{mail{to: "strict"}, "452!"},
		story{mail{to: "strict"}, "accept"},
	)
}

func TestEveryRecipientIsAnsweredInTheEnd(t *testing.T) {
	const submit = "[submit]\n"
	for _, c := range []struct {
		name, before, after, to, want string
		attempts                      int
	}{
		{"1+25 retry", retry, "", "strict " + many(25, "bob"), "bob accept 25, strict reject 1", 3},
		{"1+25 split", "", "", "strict " + many(25, "bob"), "bob accept 25, strict reject 1", 3},
		{"25+1 retry", retry, "", many(25, "strict") + "bob", "bob accept 1, strict reject 25", 3},
		{"3+500 split", "", "", many(3, "strict") + many(500, "bob"), "bob accept 500, strict reject 3", 3},
		{"the odd one comes last", "", "", many(15, "bob") + many(15, "never") + "strict", "bob accept 15, never accept 15, strict reject 1", 4},
		{"30+30 held", retry, "", many(30, "strict") + many(30, "bob"), "bob hold 30, strict hold 30", 1},
		{"30+30 junked", retry + junkTo, "", many(30, "strict") + many(30, "bob"), "bob accept 30, strict divert 30", 1},
		{"30+30 split", junkTo, "", many(30, "strict") + many(30, "bob"), "bob accept 30, strict divert 30", 2},
		{"30+30 with a notice", retry, submit, many(30, "strict") + many(30, "bob"), "bob accept 30, strict notify 30", 1},
		{"a lasting deferral, split", "", "", "later bob", "bob accept 1, later waits 1", 12},
		{"a lasting deferral, retry", retry, "", "later strict bob", "bob accept 1, later waits 1, strict reject 1", 12},
		{"a lasting deferral, divert", junkTo + `message.mixed = "divert"`, "", "later bob", "bob accept 1, later waits 1", 12},
		{"many lasting deferrals", retry, "", many(30, "later") + "bob", "", 0},
		{"no 452 at all", retry + junkTo + "message.split_limit = 0", "", "strict bob", "bob accept 1, strict divert 1", 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			never := `  { match = "never@", rule = [{ when = "message.size > 9999", action = "reject" }] },` + "\n]"
			text := c.before + strings.TrimSuffix(blocks, "]\n") + never + "\n" + c.after
			got, attempts := insist(t, policy(t, text, `example.net TXT "v=spf1 +all"`), spamTo(c.to))
			if c.want == "" {
				equal(t, "bob is answered in "+got, strings.HasPrefix(got, "bob hold 1"), true)
				return
			}
			equal(t, "fates", got, c.want)
			equal(t, "attempts", attempts, c.attempts)
		})
	}
}

func TestNoNoticeGoesToAnUnverifiedSender(t *testing.T) {
	got, _ := insist(t, policy(t, retry+blocks+"[submit]"), spamTo(many(30, "strict")+many(30, "bob")))
	equal(t, "fates", got, "bob hold 30, strict hold 30")
}

func TestSplitLimitIsForTheConnection(t *testing.T) {
	session := &door.Session{}
	tell(t, policy(t, "message.split_limit = 2"+blocks),
		story{mail{to: "strict bob", session: session}, "accept 452!"},
		story{mail{to: "strict bob carl", session: session}, "accept 452! accept"},
		story{mail{to: "strict bob", session: &door.Session{}}, "accept 452!"},
	)
}

func TestSenderThatChangesAtEachAttemptIsAnswered(t *testing.T) {
	p := policy(t, retry+junkTo+blocks)
	m := mail{to: "strict bob", header: spam + "\nMessage-ID: <1@example.net>"}
	for i := range 5 {
		m.from = fmt.Sprintf("prvs=%d=ann@example.net", i)
		tell(t, p, story{m, "451 451"})
	}
	m.from = "prvs=5=ann@example.net"
	tell(t, p, story{m, "divert>strict+Junk accept"})
}

type brokenValues struct{ state.Values }

var errStore = errors.New("the store is down")

func (brokenValues) Get(context.Context, time.Time, string, string) ([]byte, bool, error) {
	return nil, false, errStore
}

func TestTurnsAreSharedThroughTheStoreOrElseKeptInMemory(t *testing.T) {
	s := policytest.Load(t, site+retry+blocks)
	host := func(store state.Values) *acl.Policy {
		s.Services.Turns = turns.New(store)
		return s.Policy.With(s.Services)
	}
	first, second := story{spamTo("strict bob"), "451 451"}, story{spamTo("strict bob"), "452! accept"}
	tell(t, host(s.Store), first)
	tell(t, host(s.Store), second)
	tell(t, host(brokenValues{}), first, second)
}

func TestJunkIsFlaggedWhenEveryCopyIsJunk(t *testing.T) {
	tell(t, policy(t, junkTo+blocks),
		story{spamTo("junked trap"), "junk>junked+Junk discard [X-Spam-Flag: YES]"},
		story{spamTo("junked bob"), "junk>junked+Junk accept"},
	)
}
