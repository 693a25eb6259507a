package postern_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/turns"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/milter"
	"github.com/postern/postern/policyd"
)

// TestExplainAgreesWithBothDoors sends seeded random mail through the sockets of
// policyd and the milter, in the order that Postfix asks them.
func TestExplainAgreesWithBothDoors(t *testing.T) {
	var current atomic.Pointer[acl.Policy]
	mta := postfix{t: t, mustTakeTurns: new(atomic.Bool), policyd: dial(t, serve(t, (&policyd.Server{Policy: current.Load}).Serve))}
	mta.answers = bufio.NewReader(mta.policyd)
	milterSocket := serve(t, (&milter.Server{Policy: current.Load}).Serve)

	for seed := range uint64(policytest.Cases(150)) {
		random := policytest.NewRandom(seed)
		text := random.Policy([]string{"split", "retry", "divert", "notify"}[seed%4]) + "[milterd]\n"
		s := policytest.Load(t, text, policytest.RandomZone()...)
		s.Services.Log = func(d door.Decision) {
			if d.Rule == door.RuleRetry {
				mta.mustTakeTurns.Store(true)
			}
		}
		current.Store(s.Policy)
		var err error
		if mta.milter, err = miltertest.Dial("unix", milterSocket); err != nil {
			t.Fatal(err)
		}
		for range 10 {
			mail := random.Mail()
			s.Services.Turns = turns.New(nil) // as explain knows of no earlier mail
			current.Store(s.Policy.With(s.Services))
			got, want := mta.deliver(mail), foretold(explain.Play(t.Context(), s, asCase(t, mail)))
			if !slices.Equal(got, want) {
				t.Fatalf("seed %d, %+v\n  doors: %q\nexplain: %q\n%s", seed, mail, got, want, text)
			}
		}
		_ = mta.milter.Close()
	}
}

func serve(t *testing.T, run func(context.Context, net.Listener) error) string {
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(func() { _ = run(t.Context(), listener) })
	t.Cleanup(running.Wait)
	return path
}

func dial(t *testing.T, path string) net.Conn {
	conn, err := net.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

type postfix struct {
	t       *testing.T
	policyd net.Conn
	answers *bufio.Reader
	milter  *miltertest.MTA
	// mustTakeTurns says that the last deferral was only for the recipients' differences.
	mustTakeTurns *atomic.Bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// deliver sends a message until no recipient is split off. It gives, sorted, a
// line for each refusal and for each copy that is delivered.
func (p postfix) deliver(m policytest.Mail) (events []string) {
	for waiting := m.Recipients; len(waiting) > 0; {
		must(p.milter.Connect(miltertest.Client{IP: m.Client, Helo: "a.example", Login: m.Login, Port: 25}))
		must(p.milter.Mail(m.Sender))
		var accepted, split []string
		for _, to := range waiting {
			switch reply := p.recipient(m, to); {
			case reply == miltertest.Accepted:
				accepted = append(accepted, to)
			case strings.HasPrefix(reply, "452 4.5.3"):
				split = append(split, to)
			default:
				events = append(events, to+" "+reply)
			}
		}
		waiting = split
		if len(accepted) == 0 {
			must(0, p.milter.Abort())
			continue
		}
		result := must(p.milter.Data(m.Header + "\nBody.\n"))
		if p.mustTakeTurns.Swap(false) {
			waiting = slices.DeleteFunc(slices.Clone(m.Recipients), func(to string) bool {
				return !slices.Contains(accepted, to) && !slices.Contains(split, to)
			})
		} else if result.Reply != miltertest.Accepted {
			for _, to := range accepted {
				events = append(events, to+" "+result.Reply)
			}
		}
		for _, to := range result.Recipients {
			events = append(events, copyFor(address.Parse(to), result.Hold, result.Header[:len(result.Header)-2]))
		}
	}
	slices.Sort(events)
	return slices.Compact(events)
}

func (p postfix) recipient(m policytest.Mail, to string) string {
	must(fmt.Fprintf(p.policyd, "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=%s\nhelo_name=a.example\n"+
		"sasl_username=%s\nsender=%s\nrecipient=%s\n\n", m.Client, m.Login, m.Sender, to))
	action := strings.TrimSpace(strings.TrimPrefix(must(p.answers.ReadString('\n')), "action="))
	must(p.answers.ReadString('\n'))
	if action != "OK" && action != "DUNNO" {
		return action
	}
	if outside := strings.Contains(to, "other.example"); outside != (action == "OK") {
		p.t.Errorf("policyd says %s to %s", action, to)
	}
	return must(p.milter.Rcpt(to))
}

func copyFor(to address.Address, hold string, added message.Header) string {
	return fmt.Sprintf("%s gets a copy, hold %q, headers %q", to, hold, []message.Field(added))
}

func asCase(t *testing.T, m policytest.Mail) explain.Case {
	c := explain.Case{
		Peer:    door.Peer{IP: netip.MustParseAddr(m.Client), Helo: "a.example", Login: m.Login, Port: 25},
		Sender:  address.Parse(m.Sender),
		Message: must(message.Read(strings.NewReader(m.Header + "\nBody.\n"))),
	}
	t.Cleanup(func() { _ = c.Message.Close() })
	for _, to := range m.Recipients {
		c.Recipients = append(c.Recipients, address.Parse(to))
	}
	return c
}

// foretold is explain's result in the form that deliver gives.
func foretold(result *explain.Result) (events []string) {
	for _, r := range result.Recipients {
		switch {
		case r.Dropped():
		case r.Reply.Refuses():
			events = append(events, r.Recipient.String()+" "+r.Reply.String())
		default:
			targets, outcome := r.To, result.Transactions[r.Transaction-1]
			if len(targets) == 0 {
				targets = []address.Address{r.Recipient}
			}
			for _, to := range targets {
				events = append(events, copyFor(to, outcome.Hold, outcome.Add))
			}
		}
	}
	slices.Sort(events)
	return slices.Compact(events)
}
