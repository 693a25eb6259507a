package queue

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/user"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// fakeMTA holds some ids, of which it never lets "STUCK1" go.
type fakeMTA struct {
	mu    sync.Mutex
	held  []string
	calls []string
}

func (f *fakeMTA) list(context.Context) (held []Held, err error) {
	for i, id := range f.held {
		held = append(held, Held{QueueID: id, Arrived: time.Unix(int64(i), 0)})
	}
	return held, nil
}

func (f *fakeMTA) note(verb, id string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.calls = append(f.calls, verb+" "+id)
	f.held = slices.DeleteFunc(f.held, func(held string) bool { return held == id && id != "STUCK1" })
	return nil
}

func (f *fakeMTA) called() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return strings.Join(f.calls, ", ")
}

func (f *fakeMTA) release(_ context.Context, id string) error { return f.note("release", id) }
func (f *fakeMTA) deliver(_ context.Context, id string) error { return f.note("deliver", id) }
func (f *fakeMTA) remove(_ context.Context, id string) error  { return f.note("remove", id) }

func privateDir(t *testing.T) string {
	dir := t.TempDir()
	must(0, os.Chmod(dir, 0o700))
	return dir
}

func serve(t *testing.T, mta MTA) Client {
	path := privateDir(t) + "/s"
	l := must(Listen(path, must(user.Current()).Username))
	var running sync.WaitGroup
	running.Go(func() { must(0, (&Helper{MTA: mta, Log: slog.New(slog.DiscardHandler)}).Serve(t.Context(), l)) })
	t.Cleanup(running.Wait)
	return Client{Socket: path}
}

func TestOnlyHeldMailIsTouched(t *testing.T) {
	mta := &fakeMTA{held: []string{"AAAAAA", "BBBBBB", "STUCK1"}}
	c, ctx := serve(t, mta), t.Context()
	if held := must(c.List(ctx)); len(held) != 3 || held[0].QueueID != "STUCK1" {
		t.Errorf("the list is %v", held)
	}
	must(0, errors.Join(c.Release(ctx, "AAAAAA"), c.Delete(ctx, "BBBBBB")))
	for _, id := range []string{"AAAAAA", "CCCCCC", "stuck1", "ALL", "STUCK1\n"} {
		if err := c.Delete(ctx, id); !errors.Is(err, ErrNotHeld) {
			t.Errorf("deleting %q: %v", id, err)
		}
	}
	if err := c.Release(ctx, "STUCK1"); !strings.Contains(fmt.Sprint(err), "still held") {
		t.Errorf("a release that did nothing: %v", err)
	}
	if got := mta.called(); got != "release AAAAAA, deliver AAAAAA, remove BBBBBB, release STUCK1" {
		t.Errorf("the MTA was told: %s", got)
	}
}

func TestTheHelperTrustsNoClient(t *testing.T) {
	odd := []string{"ALL", "-", "-dAAAAAA", "../AAAAAA", "AAAAAA BBBBBB", "AAAAAA\r", "AAAAAA\x00", "", strings.Repeat("A", 33)}
	mta := &fakeMTA{held: append(odd, "AAAAAA")} // so that only the form can refuse them
	c := serve(t, mta)
	requests := []string{"list AAAAAA", "hold AAAAAA", "DELETE AAAAAA", ""}
	for _, id := range odd {
		requests = append(requests, "delete "+id, "release "+id)
	}
	for _, request := range requests {
		if _, err := c.ask(t.Context(), request); !strings.Contains(fmt.Sprint(err), "the requests are") {
			t.Errorf("%q: %v", request, err)
		}
	}
	// A request that was cut short could name another message.
	conn := must(net.Dial("unix", c.Socket)).(*net.UnixConn)
	must(io.WriteString(conn, "delete AAAAAA"))
	must(0, conn.CloseWrite())
	if answer := must(io.ReadAll(conn)); len(answer) > 0 || mta.called() != "" {
		t.Errorf("the answer is %q, and the MTA was told: %s", answer, mta.called())
	}
}

func TestSocket(t *testing.T) {
	if mode := must(os.Stat(serve(t, &fakeMTA{}).Socket)).Mode().Perm(); mode != 0o600 {
		t.Errorf("the socket's mode is %o", mode)
	}
	shared := t.TempDir()
	must(0, os.Chmod(shared, 0o770))
	_, inShared := Listen(shared+"/s", must(user.Current()).Username)
	_, noUser := Listen(privateDir(t)+"/s", "no such user")
	_, noHelper := Client{Socket: shared + "/s"}.List(t.Context())
	_, noSystemd := Inherited()
	_, noMTA := FindMTA("qmail", "")
	for want, err := range map[string]error{
		"can write to": inShared, "has no user": noUser, "postern-queue.socket": noHelper, "--listen": noSystemd, "postfix, exim or sendmail": noMTA,
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

const eximQueue = ` 0m   296 1xgpvl-00008f-1h <"x> *** frozen ***"@example.net>
          full@box.example

25d  1.5K 1xgpvm-00008z-2y <"a> <b"@Example.NET> (root) *** frozen ***
          bob@example.org
          "a b"@box.example

      1xgpvj-000089-24
    *** spool format error ***

 3h   12M 1xgpvj-00000000089-0025 <> *** frozen ***
          postmaster@example.org

`

func TestEximListing(t *testing.T) {
	var l eximListing
	must(0, eachLine(strings.NewReader(eximQueue), l.read))
	want := []Held{
		{"1xgpvm-00008z-2y", time.Unix(1798146058, 0), 1536, "a> <b@example.net", []string{"bob@example.org", "a b@box.example"}, ""},
		{"1xgpvj-00000000089-0025", time.Unix(1798146055, 0), 12 << 20, "", []string{"postmaster@example.org"}, ""},
	}
	if !reflect.DeepEqual(l.held, want) {
		t.Errorf("got %v, want %v", l.held, want)
	}
}

func FuzzListings(f *testing.F) {
	f.Add(eximQueue)
	f.Add(`{"queue_name": "hold", "queue_id": "40EE81A0", "sender": "MAILER-DAEMON", "recipients": [{"address": "\"a\nb\"@c"}]}`)
	f.Add("V8\nT1798146056\nqHeld\nS<x@y>\nRPFD:<\"a b\"@c>\nH??Subject: x\n\tRPFD:<v@w>\n.\n")
	f.Fuzz(func(t *testing.T, text string) {
		var l eximListing
		_ = eachLine(strings.NewReader(text), l.read)
		ofPostfix, _, _ := parsePostfix(text)
		ofSendmail, _ := parseControlFile(strings.NewReader(text))
		for _, m := range append(l.held, ofPostfix, ofSendmail) {
			if m.QueueID != "" && !wellFormed(m.QueueID) || strings.ContainsAny(m.Sender+m.Reason+strings.Join(m.Recipients, ""), "\r\n\x00\x1b") {
				t.Errorf("malformed: %q", fmt.Sprint(m))
			}
		}
	})
}
