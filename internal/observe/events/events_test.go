package events

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/redisconn"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
)

func compile(dir, text string, redis *redisconn.Client) (*Settings, error) {
	var c config.Events
	var problems tomlfile.Problems
	tomlfile.Parse(dir+"/postern.toml", []byte(text), &c, &problems)
	return Compile(c, redis, &problems), problems.Err()
}

type fixture struct {
	*Sink
	t     *testing.T
	dir   string
	redis *redisconn.Client
}

func newFixture(t *testing.T) *fixture { return &fixture{Sink: NewSink(), t: t, dir: t.TempDir()} }

func (f *fixture) load(text string) {
	f.t.Helper()
	settings, err := compile(f.dir, text, f.redis)
	if err != nil {
		f.t.Fatal(err)
	}
	f.Use(settings)
}

// flush runs a sink that has been told to stop, and returns its log.
func (f *fixture) flush() string {
	var log bytes.Buffer
	ctx, cancel := context.WithCancel(f.t.Context())
	cancel()
	f.Run(ctx, slog.New(slog.NewTextHandler(&log, nil)))
	return log.String()
}

func (f *fixture) file() string {
	text, _ := os.ReadFile(f.dir + "/events")
	return string(text)
}

func (f *fixture) webhook(handle http.HandlerFunc) (setting string) {
	server := httptest.NewServer(handle)
	f.t.Cleanup(server.Close)
	return `webhook = "http://user:SECRET@` + server.Listener.Addr().String() + `/SECRET?token=SECRET"` + "\n"
}

var decision = &door.Decision{Action: "accept", Sender: "a\n\"@example.net"}

const decisionJSON = `{"level":"INFO","msg":"decision","action":"accept","sender":"a\n\"@example.net"}`

func TestBadSettings(t *testing.T) {
	for text, want := range map[string]string{
		`file = "."`:                      "is a folder",
		`stream = "events"`:               "needs a [redis] section",
		`stream_max = 0`:                  "at least 1",
		`webhook = "ftp://u:SECRET@host"`: "is not a URL",
		`webhook = "http://u:SECRET%@h"`:  "is not a URL",
	} {
		if _, err := compile(t.TempDir(), text, nil); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestFile(t *testing.T) {
	f := newFixture(t)
	f.load(`file = "no/such/folder"`)
	f.Decision(decision)
	if log := f.flush(); !strings.Contains(log, "no/such/folder") {
		t.Errorf("the fault is not in the log:\n%s", log)
	}
	f.load(`file = "events"`)
	f.Relayed(relayd.Outcome{
		Time: time.Unix(0, 0).UTC(), Status: relayd.Sent, Recipient: "b@example.net", QueueID: "4F2A", Confirmation: "250 ok",
		Remote: outbound.Remote{Name: "mx.example.net", Addr: netip.MustParseAddrPort("192.0.2.1:25"), TLS: "TLS 1.3"},
	})
	want := decisionJSON + "\n" + `{"time":"1970-01-01T00:00:00Z","msg":"delivery","status":"sent","source":"relayd","sender":"","recipient":"b@example.net",` +
		`"queue_id":"4F2A","remote_ip":"192.0.2.1","remote_port":25,"remote_name":"mx.example.net","tls":"TLS 1.3","confirmation":"250 ok"}` + "\n"
	if f.flush(); f.file() != want {
		t.Errorf("got  %swant %s", f.file(), want)
	}
}

func TestStreamIsCapped(t *testing.T) {
	f, server := newFixture(t), redistest.Start(t)
	var err error
	if f.redis, err = redisconn.New(server.URL(), f.dir); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.redis.Close() }()
	f.load("stream = 'events'\nstream_max = 100")
	for range 600 {
		f.Decision(decision)
	}
	log := f.flush()
	entries, err := server.Client().XRange(t.Context(), "events", "-", "+").Result()
	if err != nil || len(entries) < 100 || len(entries) > 200 || entries[0].Values["event"] != decisionJSON {
		t.Errorf("the stream has %d entries, %v\n%s", len(entries), err, log)
	}
}

func TestWebhookAnswers(t *testing.T) {
	for status, want := range map[int][3]int64{204: {2, 0, 0}, 307: {0, 0, 2}, 401: {0, 0, 2}, 503: {0, 0, 2}, 400: {0, 2, 0}} {
		f := newFixture(t)
		var requests atomic.Int32
		f.load(f.webhook(func(w http.ResponseWriter, r *http.Request) {
			var events []json.RawMessage
			err := json.NewDecoder(r.Body).Decode(&events)
			if _, password, _ := r.BasicAuth(); err != nil || len(events) != 2 || string(events[1]) != decisionJSON || password != "SECRET" || r.RequestURI != "/SECRET?token=SECRET" {
				t.Errorf("%s got %s with the password %q, %v", r.RequestURI, events, password, err)
			}
			requests.Add(1)
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
		}))
		f.Decision(decision)
		f.Decision(decision)
		log, count := f.flush(), f.Counts()[webhookKind]
		if got := [3]int64{count.Done, count.Dropped, int64(count.Waiting)}; got != want || requests.Load() != 1 || strings.Contains(log, "SECRET") {
			t.Errorf("status %d: %d requests, %+v\n%s", status, requests.Load(), count, log)
		}
	}
}

func TestAHungWebhookDelaysNoOtherSink(t *testing.T) {
	f := newFixture(t)
	f.load(f.webhook(func(http.ResponseWriter, *http.Request) { <-t.Context().Done() }) + `file = "events"`)
	var wg sync.WaitGroup
	wg.Go(func() { f.Run(t.Context(), slog.New(slog.DiscardHandler)) })
	t.Cleanup(wg.Wait)
	for want := 1; want <= 3; want++ {
		f.Decision(decision)
		proctest.WaitFor(t, "the event", func() bool { return strings.Count(f.file(), "\n") == want })
	}
	if count := f.Counts()[webhookKind]; count.Waiting != 3 {
		t.Errorf("the webhook has %+v", count)
	}
}

func eximKey(pairs ...string) string {
	for i, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		pairs[i] = name + "=" + base64.StdEncoding.EncodeToString([]byte(value))
	}
	return strings.Join(pairs, " ")
}

func TestFromExim(t *testing.T) {
	f := newFixture(t)
	f.load(`file = "events"`)
	for _, bad := range []string{"", "name", "name=msg:delivery", eximKey("name=tcp:connect")} {
		if reply := f.FromExim(t.Context(), bad); reply.Status != socketmap.Perm {
			t.Errorf("%q got %+v", bad, reply)
		}
	}
	reply := f.FromExim(t.Context(), eximKey("name=msg:fail:delivery", `sender="a b"@example.net`, "recipient=c d@Example.org",
		"ip=192.0.2.1", "port=-1", "host=", "data=550 no\n\"ip\"=\xff", "later=addition"))
	want := `"msg":"delivery","status":"bounced","source":"exim","sender":"a b@example.net","recipient":"c d@example.org",` +
		`"remote_ip":"192.0.2.1","error":"550 no \"ip\"=?"}` + "\n"
	if f.flush(); reply.Status != socketmap.OK || strings.Count(f.file(), "\n") != 1 || !strings.HasSuffix(f.file(), want) {
		t.Errorf("%+v\ngot  %swant %s", reply, f.file(), want)
	}
}

func FuzzParseExim(f *testing.F) {
	f.Add(eximKey("name=msg:defer", "ip=fe80::1%\"", "port=25", "data=a\r\nb"))
	f.Add("name== =")
	f.Fuzz(func(t *testing.T, key string) {
		if d, err := parseExim(key, time.Now()); err == nil {
			if _, err := json.Marshal(d); err != nil || d.Status == "" || strings.ContainsAny(d.Sender+d.Recipient+d.Error+d.Confirmation, "\r\n") {
				t.Errorf("%+v, %v", d, err)
			}
		}
	})
}

func BenchmarkDecisionWithoutSinks(b *testing.B) {
	s := NewSink()
	for b.Loop() {
		s.Decision(decision)
	}
}

func TestLogged(t *testing.T) {
	f := newFixture(t)
	f.load(`file = "events"`)
	f.Logged(mtalog.Event{Status: mtalog.Sent, MTA: "postfix", QueueID: "4A1", Recipient: "b@c", Original: "a@c", Reply: "250 ok", Envelope: mtalog.Envelope{Sender: new("")}})
	f.Logged(mtalog.Event{Status: mtalog.Expired, MTA: "exim", QueueID: "1x", Reply: "too old"})
	f.flush()
	const start = `{"time":"0001-01-01T00:00:00Z","msg":"delivery","status":`
	want := start + `"sent","source":"log","mta":"postfix","sender":"","recipient":"b@c","original_recipient":"a@c","queue_id":"4A1","confirmation":"250 ok"}` + "\n" +
		start + `"expired","source":"log","mta":"exim","queue_id":"1x","error":"too old"}` + "\n"
	if f.file() != want {
		t.Errorf("got\n%swant\n%s", f.file(), want)
	}
}
