package submit_test

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/submittest"
)

const text = "Subject: hello\r\n\r\n.a dot\r\n"

func add(t *testing.T, s *submit.Spool, key, recipient string) {
	t.Helper()
	if err := s.Add(submit.Message{Key: key, Recipient: address.Parse(recipient), Data: []byte(text)}); err != nil {
		t.Fatal(err)
	}
}

func flush(t *testing.T, s *submit.Spool, now time.Time, want int) {
	t.Helper()
	if taken, err := s.Flush(t.Context(), now); taken != want || err != nil {
		t.Fatalf("Flush = %d, %v; want %d", taken, err, want)
	}
}

func TestServerAndSource(t *testing.T) {
	for server, want := range map[string]string{
		"": "127.0.0.1", "127.0.0.5:25": "127.0.0.1", "LOCALHOST:587": "127.0.0.1", "[::1]:25": "::1", "[::ffff:127.0.0.1]:25": "127.0.0.1",
		"203.0.113.77:25": "unknown", "mx.example.org:25": "unknown",
		"127.0.0.1": "error", ":25": "error", "0.0.0.0:25": "error", "a:0": "error", "a:smtp": "error", "inet:127.0.0.1:25": "error",
	} {
		var problems tomlfile.Problems
		dir := t.TempDir()
		ip, known := submit.Compile(config.Submit{Server: server}, "mx.example.org", dir, &problems).Source()
		got := ip.String()
		if problems.Err() != nil {
			got = "error"
		} else if !known {
			got = "unknown"
		}
		if made, _ := os.ReadDir(dir); got != want || len(made) > 0 {
			t.Errorf("%q gave %s and made %v, want %s and nothing", server, got, made, want)
		}
	}
}

func TestAKeyIsSentOnceUntilItIsForgotten(t *testing.T) {
	mta, dir, now := submittest.Start(t), t.TempDir(), time.Now()
	add(t, mta.Spool(t, dir), "key", "jörg@example.net")
	add(t, mta.Spool(t, dir), "key", "jörg@example.net")
	s := mta.Spool(t, dir)
	flush(t, s, now, 1)
	if got, want := mta.Mail(), []submittest.Mail{{Recipient: "jörg@example.net", UTF8: true, Data: []byte(text)}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	marks, _ := filepath.Glob(dir + "/spool/*/*")
	if kept, err := os.ReadFile(marks[0]); len(marks) != 1 || len(kept) > 0 || err != nil {
		t.Errorf("the spool has %v, holding %q (%v); want one empty file", marks, kept, err)
	}
	add(t, s, "key", "jörg@example.net")
	flush(t, s, now.Add(6*24*time.Hour), 0)
	add(t, s, "key", "jörg@example.net")
	flush(t, s, now.Add(8*24*time.Hour), 1)
}

func TestSendersShareASpool(t *testing.T) {
	mta, dir := submittest.Start(t), t.TempDir()
	const messages = 20
	var wg sync.WaitGroup
	for range 4 {
		s := mta.Spool(t, dir)
		wg.Go(func() {
			for i := range messages {
				if err := s.Add(submit.Message{Key: strconv.Itoa(i), Recipient: address.Parse("a@example.net"), Data: []byte(text)}); err != nil {
					t.Error(err)
				}
				if _, err := s.Flush(t.Context(), time.Now()); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if got := len(mta.Mail()); got != messages {
		t.Errorf("the MTA got %d messages, want %d", got, messages)
	}
}

func TestFaultsAreLoggedAndRetried(t *testing.T) {
	for name, c := range map[string]struct {
		greeting, data int
		level          string
		pause          time.Duration
	}{
		"no session": {421, 0, "WARN", 2 * time.Second},
		"deferred":   {0, 451, "WARN", 2 * time.Second},
		"refused":    {0, 554, "ERROR", time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			mta := submittest.Start(t)
			mta.Refuse(c.greeting, c.data)
			s := mta.Spool(t, t.TempDir())
			add(t, s, "key", "a@example.net")
			var log bytes.Buffer
			pass, start := submit.Passes(s, slog.New(slog.NewTextHandler(&log, nil))), time.Now().Add(time.Minute)
			for _, pauses := range []float64{0, 0.9, 1, 2.9} {
				pass(t.Context(), start.Add(time.Duration(pauses*float64(c.pause))))
			}
			if tries := strings.Count(log.String(), "level="+c.level); tries != 2 || !strings.Contains(log.String(), "refused by the test") {
				t.Errorf("want two tries at level %s, with the cause:\n%s", c.level, &log)
			}
			if n, err := s.Waiting(); n != 1 || err != nil {
				t.Errorf("Waiting = %d, %v; want 1", n, err)
			}
			mta.Refuse(0, 0)
			if pass(t.Context(), start.Add(3*c.pause)); len(mta.Mail()) != 1 {
				t.Errorf("the message was not sent:\n%s", &log)
			}
		})
	}
}

func TestRunFindsMailLeftByAnotherProcess(t *testing.T) {
	mta, dir := submittest.Start(t), t.TempDir()
	add(t, mta.Spool(t, dir), "key", "a@example.net")
	s := mta.Spool(t, dir)
	var wg sync.WaitGroup
	wg.Go(func() { submit.Run(t.Context(), func() *submit.Spool { return s }, slog.New(slog.DiscardHandler)) })
	t.Cleanup(wg.Wait)
	proctest.WaitFor(t, "the message", func() bool { return len(mta.Mail()) == 1 })
}

func TestFormatOneIsReadAndADamagedFileBlocksNothing(t *testing.T) {
	mta, dir := submittest.Start(t), t.TempDir()
	s := mta.Spool(t, dir)
	add(t, s, "key", "a@example.net")
	for name, file := range map[string]string{"0damaged": "junk", "1good": "postern-spool 1\nfrom <r@example.org>\nto <\"a> b\"@example.net>\n\n" + text} {
		if err := os.WriteFile(dir+"/spool/waiting/"+name, []byte(file), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	taken, err := s.Flush(t.Context(), time.Now())
	if _, gone := os.Stat(dir + "/spool/waiting/0damaged"); taken != 2 || err == nil || !strings.Contains(err.Error(), "0damaged: the file is damaged") || gone != nil {
		t.Errorf("Flush = %d, %v; the damaged file: %v", taken, err, gone)
	}
}

func TestAddRefuses(t *testing.T) {
	mta := submittest.Start(t)
	for _, to := range []string{"", "root", "a%victim.example@example.net", "\"a\r\nb\"@example.net"} {
		if err := mta.Spool(t, t.TempDir()).Add(submit.Message{Recipient: address.Parse(to), Data: []byte(text)}); err == nil {
			t.Errorf("mail to %q was spooled", to)
		}
	}
	err := mta.Spool(t, os.DevNull).Add(submit.Message{Recipient: address.Parse("a@example.net"), Data: []byte(text)})
	if err == nil || !strings.HasPrefix(err.Error(), "submit.spool: ") {
		t.Errorf("a spool that cannot be made gave %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("postern-spool 1\nfrom <>\nto <a@example.net>\n\n" + text))
	f.Add([]byte("postern-spool 1\nfrom <ü@bücher.example>\nto <\"a\\\" b\"@[192.0.2.1]>\n\n\r\n"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if m, err := submit.Decode(file); err == nil {
			if again, err := submit.Decode(submit.Encode(m)); err != nil || !reflect.DeepEqual(m, again) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}
