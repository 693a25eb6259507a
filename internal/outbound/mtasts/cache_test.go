package mtasts

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/statetest"
	"github.com/postern/postern/internal/testkit/testca"
)

const (
	domain = "example.net"
	id1    = `TXT "v=STSv1; id=1"`
	id2    = `TXT "v=STSv1; id=2"`
)

var enforcing = testca.Policy("enforce", "mx.example.net") // for a week

type world struct {
	*Cache
	t    *testing.T
	host *testca.PolicyHost
	now  time.Time
}

func newWorld(t *testing.T) *world {
	ca := testca.New(t)
	w := &world{t: t, host: ca.StartPolicyHost("127.0.0.1:0"), now: time.Now()}
	w.Cache = &Cache{
		Fetcher: Fetcher{Roots: ca.Pool(), Port: w.host.Port, AllowPrivate: true},
		Store:   statetest.New(t),
		Log:     slog.New(slog.DiscardHandler),
	}
	w.host.Publish(domain, enforcing)
	w.announce(id1)
	return w
}

func (w *world) announce(record string) {
	w.Resolver = dnstest.Zone(w.t, "_mta-sts.example.net "+record, "mta-sts.example.net A 127.0.0.1")
}

func (w *world) pass(d time.Duration) { w.now = w.now.Add(d) }

// want looks the domain up; "" is no policy.
func (w *world) want(mode Mode, fetches int) Result {
	w.t.Helper()
	result, err := w.Lookup(w.t.Context(), w.now, domain)
	var got Mode
	if result.Known != nil {
		got = result.Known.Mode
	}
	if err != nil || got != mode || w.host.Fetches() != fetches {
		w.t.Errorf("got %q after %d fetches (%v, %v), want %q after %d", got, w.host.Fetches(), result.Fault, err, mode, fetches)
	}
	return result
}

func TestPolicyIsFetchedOnceForEachID(t *testing.T) {
	w := newWorld(t)
	var askers sync.WaitGroup
	for range 8 {
		askers.Go(func() { w.want(Enforce, 1) })
	}
	askers.Wait()
	w.host.Publish(domain, testca.Policy("none"))
	w.want(Enforce, 1)
	w.announce(id2)
	w.want(None, 2)
}

func TestMaxAgeZeroDisplacesTheCachedPolicy(t *testing.T) {
	w := newWorld(t)
	w.want(Enforce, 1)
	w.host.Publish(domain, "version: STSv1\nmode: none\nmax_age: 0")
	w.announce(id2)
	w.want(None, 2)
	w.announce("TIMEOUT")
	w.want("", 2)
}

func TestCachedPolicyHoldsThroughAnyDNSFault(t *testing.T) {
	w := newWorld(t)
	w.want(Enforce, 1)
	for record, isFault := range map[string]bool{"TIMEOUT": true, "SERVFAIL": true, "UNREACHABLE": true, `TXT "gone"`: false} {
		w.announce(record)
		if result := w.want(Enforce, 1); (result.Fault != nil) != isFault {
			t.Errorf("%s: the fault is %v", record, result.Fault)
		}
	}
	w.announce("SERVFAIL")
	w.pass(7 * day)
	w.want("", 1)
	w.announce("UNREACHABLE")
	if _, err := w.Lookup(t.Context(), w.now, domain); err == nil {
		t.Error("without our resolver or a cached policy, the answer was that there is none")
	}
}

func TestFailedFetchNeverWeakensTheCachedPolicy(t *testing.T) {
	none := testca.Policy("none")
	serve := func(status int, kind, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", kind)
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
			_, _ = io.WriteString(w, body)
		}
	}
	for fault, handler := range map[string]http.HandlerFunc{
		"HTTP status 404":     serve(404, "text/plain", none),
		"HTTP status 301":     serve(301, "text/plain", none),
		"not text/plain":      serve(200, "text/html", none),
		"longer than 64 KiB":  serve(200, "text/plain", none+strings.Repeat("\n", maxPolicyBytes)),
		"no readable mx line": serve(200, "text/plain", testca.Policy("enforce")),
		"unexpected EOF": func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Length", "1000")
			serve(200, "text/plain", none)(w, r)
		},
	} {
		t.Run(fault, func(t *testing.T) {
			w := newWorld(t)
			w.want(Enforce, 1)
			w.host.Handle(domain, handler)
			w.announce(id2)
			for range 2 { // the second time, the failure is remembered
				if result := w.want(Enforce, 2); result.Fault == nil || !strings.Contains(result.Fault.Error(), fault) {
					t.Errorf("the fault is %v", result.Fault)
				}
			}
			w.pass(retryAfter + time.Second)
			w.want(Enforce, 3)
		})
	}
}

func TestPolicyHostMustBePublicAndCertified(t *testing.T) {
	for fault, change := range map[string]func(*world){
		"private address 127.0.0.1": func(w *world) { w.AllowPrivate = false },
		"unknown authority":         func(w *world) { w.Roots = testca.New(t).Pool() },
	} {
		w := newWorld(t)
		change(w)
		if result := w.want("", 0); result.Fault == nil || !strings.Contains(result.Fault.Error(), fault) {
			t.Errorf("the fault is %v, want %q", result.Fault, fault)
		}
	}
}

func TestRefreshKeepsAPolicyWhileMailNeedsIt(t *testing.T) {
	w := newWorld(t)
	w.want(Enforce, 1)
	w.announce(`TXT "hidden by an attacker"`)
	w.pass(time.Hour)
	w.Refresh(t.Context(), w.now)
	w.want(Enforce, 1)
	refreshEvery5Days := func(times int) {
		for range times {
			w.pass(5 * day)
			w.Refresh(t.Context(), w.now)
		}
	}
	refreshEvery5Days(4)
	w.want(Enforce, 5)
	refreshEvery5Days(20) // without mail; it stops after 90 days
	w.want("", 5+18)
}

func TestPeekStoresNothing(t *testing.T) {
	w := newWorld(t)
	if result, err := w.Peek(t.Context(), w.now, domain); err != nil || result.Known == nil {
		t.Errorf("got %v, %v", result, err)
	}
	w.announce("TIMEOUT")
	w.want("", 1)
}

type unreadable struct{ Store }

func (unreadable) Get(context.Context, time.Time, string, string) ([]byte, bool, error) {
	return nil, false, errors.New("down")
}

func TestUnreadableStoreIsNotAnEmptyOne(t *testing.T) {
	w := newWorld(t)
	w.Store = unreadable{w.Store}
	w.want(Enforce, 1)
	w.announce(`TXT "gone"`)
	if _, err := w.Lookup(t.Context(), w.now, domain); err == nil || err.Error() != "cannot read the MTA-STS cache: down" {
		t.Errorf("got %v", err)
	}
}
