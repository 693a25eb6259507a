package configured

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/check"
)

type checkFunc func(context.Context) (check.Result, error)

func (checkFunc) Needs() check.Need { return check.Envelope }

func (f checkFunc) Run(ctx context.Context, _ *check.Mail) (check.Result, error) { return f(ctx) }

func answering(r check.Result, err error) checkFunc {
	return func(context.Context) (check.Result, error) { return r, err }
}

func TestFaultsBecomeErrors(t *testing.T) {
	for want, raw := range map[string]checkFunc{
		"panic: boom":       func(context.Context) (check.Result, error) { panic("boom") },
		"no answer in time": func(context.Context) (check.Result, error) { time.Sleep(time.Hour); return check.Result{}, nil },
		"down":              answering(check.Result{Hit: true}, errors.New("down")),
		"the score is NaN":  answering(check.Result{Score: math.NaN()}, nil),
		`"A: b" cannot be`:  answering(check.Result{Header: []check.Field{{Name: "A: b"}}}, nil),
	} {
		synctest.Test(t, func(t *testing.T) {
			var seen Observation
			c := New(raw, Options{Name: "x", Timeout: time.Second, Now: time.Now, Observe: func(o Observation) { seen = o }})
			got, err := c.Run(t.Context(), &check.Mail{})
			if err == nil || !strings.HasPrefix(err.Error(), "check x: "+want) || got.Hit {
				t.Errorf("got %+v, %v; want the error %q", got, err, want)
			}
			if seen.Name != "x" || seen.Err == nil || seen.Hit || seen.Duration > time.Second {
				t.Errorf("%s: observed %+v", want, seen)
			}
			time.Sleep(time.Hour) // of the bubble's clock: lets the abandoned run end
		})
	}
}

func TestOversize(t *testing.T) {
	for _, hits := range []bool{false, true} {
		c := New(answering(check.Result{Score: 1}, nil), Options{MaxSize: 10, OversizeHits: hits, Now: time.Now})
		if got, err := c.Run(t.Context(), &check.Mail{Size: 11}); err != nil || !got.Oversize || got.Hit != hits || got.Score != 0 {
			t.Errorf("over the limit: %+v, %v", got, err)
		}
		if got, err := c.Run(t.Context(), &check.Mail{Size: 10}); err != nil || got.Oversize || got.Score != 1 {
			t.Errorf("at the limit: %+v, %v", got, err)
		}
	}
}

func TestFailingFast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		now, runs, fault := time.Unix(1e9, 0), 0, errors.New("down")
		c := New(checkFunc(func(context.Context) (check.Result, error) {
			runs++
			return check.Result{}, fault
		}), Options{Now: func() time.Time { return now }})
		expect := func(when string, wantRuns int, wantErr error) {
			t.Helper()
			var err error
			runs = 0
			for range 20 {
				_, err = c.Run(t.Context(), &check.Mail{})
				synctest.Wait()
			}
			if runs != wantRuns || !errors.Is(err, wantErr) {
				t.Errorf("%s: %d runs, %v; want %d, %v", when, runs, err, wantRuns, wantErr)
			}
		}
		const testMail = 1
		expect("going down", failuresToTrip+testMail, ErrFailingFast)
		now = now.Add(pause)
		expect("still down", 1+testMail, ErrFailingFast)
		now = now.Add(-time.Hour)
		expect("clock set back", 1+testMail, ErrFailingFast)
		now, fault = now.Add(pause), nil
		expect("back", 20, nil)
		fault = fmt.Errorf("%w: mailbox busy", ErrUndecided)
		expect("undecided", 20, ErrUndecided)
	})
}

// fussy is a plugin that panics on any mail without a sender, and on all while it is down.
type fussy struct{ down bool }

func (*fussy) Needs() check.Need { return check.Envelope }

func (f *fussy) Run(_ context.Context, mail *check.Mail) (check.Result, error) {
	if f.down || mail.Sender == "" {
		panic("boom")
	}
	return check.Result{}, nil
}

func TestOddMailDoesNotKeepTheBreakerOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		plugin := &fussy{down: true}
		c := New(plugin, Options{Now: time.Now})
		run := func(sender string) error {
			defer synctest.Wait()
			_, err := c.Run(t.Context(), &check.Mail{Sender: sender})
			return err
		}
		for range failuresToTrip {
			_ = run("")
		}
		if err := run("ann@example.net"); !errors.Is(err, ErrFailingFast) {
			t.Fatalf("while it is down: %v", err)
		}
		plugin.down = false
		time.Sleep(pause) // of the bubble's clock
		if odd, plain := run(""), run("ann@example.net"); odd == nil || plain != nil {
			t.Errorf("the odd mail: %v; the next: %v", odd, plain)
		}
	})
}

func TestClientsThatHangUpDoNotTripTheBreaker(t *testing.T) {
	var hangUp context.CancelFunc
	c := New(checkFunc(func(ctx context.Context) (check.Result, error) {
		hangUp()
		return check.Result{}, ctx.Err()
	}), Options{Now: time.Now})
	for range 2 * failuresToTrip {
		ctx, cancel := context.WithCancel(t.Context())
		hangUp = cancel
		if _, err := c.Run(ctx, &check.Mail{}); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
	}
}

func TestResultIsMadeSafe(t *testing.T) {
	for value, want := range map[string]string{
		"plain":               " plain",
		" v=1;\n\tb=abc":      " v=1;\r\n\tb=abc",
		"a\r\n\r\nBcc: b\x00": " a\r\n Bcc: b ",
		"a\r \rb\n":           " a\r\n b",
	} {
		raw := answering(check.Result{Text: "a\r\n250 ok", Header: []check.Field{{Name: "X", Value: value}}}, nil)
		got, err := New(raw, Options{Now: time.Now}).Run(t.Context(), &check.Mail{})
		if err != nil || got.Header[0].Value != want || strings.ContainsAny(got.Text, "\r\n") {
			t.Errorf("%q: got %+v, %v; want %q", value, got, err, want)
		}
	}
}

func FuzzCleanValue(f *testing.F) {
	f.Add("a\r\n\r\nb")
	f.Add(strings.Repeat("é", 2000))
	f.Add(strings.Repeat(" ", 2000) + "\xff")
	f.Fuzz(func(t *testing.T, value string) {
		for i, line := range strings.Split("X:"+cleanValue(check.Field{Name: "X", Value: value}), "\r\n") {
			folded := strings.TrimSpace(line) != "" && strings.ContainsAny(line[:1], " \t")
			if len(line) > maxLine || strings.ContainsAny(line, "\r\n\x00") || i > 0 && !folded {
				t.Fatalf("line %d is %q", i, line)
			}
		}
	})
}
