package mtalog

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
)

// logFile is a log that a test writes and rotates, and one Follow of it at a time.
type logFile struct {
	t      *testing.T
	path   string
	events chan Event
	stop   func()

	mu   sync.Mutex
	said strings.Builder
}

func newLogFile(t *testing.T) *logFile {
	t.Parallel()
	return &logFile{t: t, path: t.TempDir() + "/mail.log"}
}

func (l *logFile) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.said.Write(p)
}

func (l *logFile) warnings() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.said.String(), "level=WARN")
}

// beginning is the position of a file that was empty.
const beginning Position = "file 0 0"

func (l *logFile) follow(from Position) {
	ctx, cancel := context.WithCancel(l.t.Context())
	events := make(chan Event)
	var running sync.WaitGroup
	running.Go(func() {
		Follow(ctx, l.path, from, func(e Event) {
			select {
			case events <- e:
			case <-ctx.Done():
			}
		}, slog.New(slog.NewTextHandler(l, nil)))
	})
	l.events, l.stop = events, func() { cancel(); running.Wait() }
	l.t.Cleanup(l.stop)
}

func delivered(names ...string) (lines string) {
	for _, name := range names {
		lines += "Mar  1 12:00:00 mx postfix/smtp[1]: 4F2A81C0D3: to=<" + name + ">, relay=h, delay=1, dsn=2.0.0, status=sent (250 ok)\n"
	}
	return lines
}

func (l *logFile) add(suffix, text string) {
	file := must(os.OpenFile(l.path+suffix, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o644))
	must(file.WriteString(text))
	must(0, file.Close())
}

func (l *logFile) rename(suffix string) { must(0, os.Rename(l.path, l.path+suffix)) }

// compress leaves a file that was last written the given number of days ago.
func (l *logFile) compress(suffix string, days int) {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	must(w.Write(must(os.ReadFile(l.path))))
	must(0, w.Close())
	l.add(suffix, zipped.String())
	must(0, os.Chtimes(l.path+suffix, time.Time{}, time.Now().AddDate(0, 0, -days)))
	must(0, os.Remove(l.path))
}

// expect takes the next events, and returns the last.
func (l *logFile) expect(recipients ...string) (last Event) {
	l.t.Helper()
	for _, want := range recipients {
		select {
		case last = <-l.events:
		case <-time.After(time.Minute):
			l.t.Fatalf("no event for %s", want)
		}
		if last.Recipient != want {
			l.t.Fatalf("got the event for %s, want that for %s", last.Recipient, want)
		}
	}
	return last
}

func TestStartsAtTheEndButKnowsTheEnvelopes(t *testing.T) {
	for _, from := range []Position{"", "journal s=1", "file -1 0"} {
		t.Run(string(from), func(t *testing.T) {
			l := newLogFile(t)
			l.add("", "Mar  1 12:00:00 mx postfix/qmgr[1]: 4F2A81C0D3: from=<s@t>, size=1, nrcpt=1 (queue active)\n"+delivered("old"))
			l.follow(from)
			var first Event
			proctest.WaitFor(t, "an event", func() bool {
				l.add("", delivered("new"))
				select {
				case first = <-l.events:
				default:
				}
				return first.Status != ""
			})
			if first.Recipient != "new" || first.Sender == nil || *first.Sender != "s@t" {
				t.Errorf("the first event is %s", describe(first))
			}
		})
	}
}

func TestStartsAtATime(t *testing.T) {
	l, now := newLogFile(t), time.Now()
	at := func(t time.Time, name string) string { return t.Format(time.Stamp) + delivered(name)[len(time.Stamp):] }
	l.add("", strings.Repeat(at(now.Add(-time.Second), "old"), 12_000)+at(now, "a")+at(now, "b"))
	l.follow(Since(now))
	from := l.expect("a").Position
	l.stop()
	l.follow(from)
	l.expect("b")
}

func TestHalfWrittenAndOverlongLines(t *testing.T) {
	l := newLogFile(t)
	b := delivered("b")
	l.add("", delivered("a")+b[:len(b)-4])
	l.follow(beginning)
	l.expect("a")
	// What follows each chunk of the long line looks like a line of its own.
	l.add("", b[len(b)-4:]+strings.Repeat("x", chunkSize-min(anchorSize, 2*len(b)))+delivered("inside")+delivered("c"))
	if e := l.expect("b"); e.Reply != "250 ok" {
		t.Errorf("the reply is %q", e.Reply)
	}
	l.expect("c")
}

func TestRotation(t *testing.T) {
	for name, rotate := range map[string]func(*logFile){
		"rename": func(l *logFile) {
			l.rename(".1")
			l.add("", "")
			l.add(".1", delivered("b"))
			l.add("", delivered("c", "d"))
		},
		"copytruncate": func(l *logFile) {
			l.add(".1", string(must(os.ReadFile(l.path)))+delivered("b"))
			must(0, os.Truncate(l.path, 0))
			l.add("", delivered("c", "d")) // already longer than it was
		},
		"twice, with compression": func(l *logFile) {
			l.add("", strings.Repeat("a line of no interest\n", 10_000)+delivered("b"))
			l.compress("-20260301.gz", 2)
			l.add("", delivered("c"))
			l.compress("-20260302.gz", 1)
			l.add(".err", delivered("not a rotated file"))
			l.add("", delivered("d"))
		},
	} {
		t.Run(name+" while emit blocks", func(t *testing.T) {
			l := newLogFile(t)
			l.add("", delivered("z", "a"))
			l.follow(beginning)
			l.expect("z")
			rotate(l)
			l.expect("a", "b", "c", "d")
			l.add("", delivered("e"))
			l.expect("e")
		})
		t.Run(name+" while stopped", func(t *testing.T) {
			l := newLogFile(t)
			l.add("", strings.Repeat("a line of no interest\n", 5000)+delivered("a"))
			l.follow(beginning)
			from := l.expect("a").Position
			l.stop()
			rotate(l)
			l.follow(from)
			l.expect("b", "c", "d")
			if l.warnings() != 0 {
				t.Error("there was a warning")
			}
		})
	}
}

func TestMissingForAWhile(t *testing.T) {
	l := newLogFile(t)
	l.follow("")
	proctest.WaitFor(t, "a warning", func() bool { return l.warnings() > 0 })
	l.add("", delivered("a"))
	l.expect("a")
	l.rename(".1")
	l.add(".1", delivered("b"))
	l.expect("b")
	l.add("", delivered("c"))
	l.expect("c")
	if l.warnings() != 1 {
		t.Errorf("there were %d warnings", l.warnings())
	}
}

func TestALostPlaceIsWarnedOf(t *testing.T) {
	l := newLogFile(t)
	l.add("", delivered("a", "b"))
	l.follow("file 100 1234abcd")
	l.expect("a", "b")
	if l.warnings() != 1 {
		t.Errorf("there were %d warnings", l.warnings())
	}
}

func TestRestartInsideALineLosesNoEvent(t *testing.T) {
	l := newLogFile(t)
	const line = "Mar  1 12:00:00 mx sm-mta[%d]: 621C00aB000042: %s\n"
	l.add("", fmt.Sprintf(line, 42, "<x>... User unknown")+delivered("a"))
	l.add("", fmt.Sprintf(line, 42, "from=<s@t>, size=1, relay=[192.0.2.1]"))
	l.add("", fmt.Sprintf(line, 43, "to=<b>,<c>, delay=00:00:01, dsn=2.0.0, stat=Sent")+delivered("d"))
	from := beginning
	for _, recipients := range [][]string{{"a"}, {"x", "b"}, {"b", "c"}, {"d"}} {
		l.follow(from)
		from = l.expect(recipients...).Position
		l.stop()
	}
}
