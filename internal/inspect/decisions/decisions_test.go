package decisions

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/policy/door"
)

func line(second int, id, stage, recipient, action string) string {
	d := door.Decision{Time: time.Unix(int64(second), 0), Door: "milterd", ID: id, Stage: stage, Recipient: recipient, Action: action}
	return string(d.AppendJSON(nil)) + "\n"
}

func TestMailIsGatheredAcrossLinesAndFiles(t *testing.T) {
	var got []string
	log := NewLog(func(m *Mail) {
		text := m.Latest().ID
		for _, d := range m.LastWords() {
			text += " " + d.Recipient + ":" + d.Action
		}
		got = append(got, text)
	})
	for _, file := range []string{
		line(1, "A", "rcpt", "a", "accept") + line(1, "B", "rcpt", "a", "accept") + line(1, "A", "rcpt", "b", "reject") + line(1, "A", "rcpt", "b", "reject"),
		line(2, "A", "message", "a", "junk") + line(3, "A", "rcpt", "c", "accept") + line(3, "", "rcpt", "d", "defer") + line(3, "", "rcpt", "d", "defer"),
	} {
		if err := log.Read(strings.NewReader(file)); err != nil {
			t.Fatal(err)
		}
	}
	if err := log.Finish(); err != nil {
		t.Fatal(err)
	}
	slices.Sort(got)
	if want := []string{" d:defer", " d:defer", "A a:junk b:reject", "A c:accept", "B a:accept"}; !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestALongLogIsNotKeptButASlowMessageIs(t *testing.T) {
	const messages = 5 * sweepLines
	var text strings.Builder
	text.WriteString(line(0, "left", "rcpt", "a", "accept") + line(7200, "slow", "rcpt", "a", "accept"))
	for i := range messages {
		text.WriteString(line(7200, fmt.Sprint(i), "message", "a", "accept"))
	}
	text.WriteString(line(9000, "slow", "message", "a", "accept"))

	lines := map[string]int{}
	log := NewLog(func(m *Mail) { lines[m.Latest().ID] = len(m.Lines) })
	if err := log.Read(strings.NewReader(text.String())); err != nil {
		t.Fatal(err)
	}
	if lines["left"] != 1 || len(log.open) > 2*sweepLines {
		t.Errorf("%d messages are kept, and the abandoned one has %d lines", len(log.open), lines["left"])
	}
	if err := log.Finish(); err != nil || lines["slow"] != 2 || len(lines) != messages+2 {
		t.Errorf("%v: %d messages, and the slow one has %d lines", err, len(lines), lines["slow"])
	}
}

func TestACutOffArchiveIsReadAsFarAsItGoes(t *testing.T) {
	var archive bytes.Buffer
	zipper := gzip.NewWriter(&archive)
	fmt.Fprint(zipper, line(1, "A", "rcpt", "a", "reject"))
	if err := zipper.Flush(); err != nil {
		t.Fatal(err)
	}
	log := NewLog(func(*Mail) {})
	if err := log.Read(&archive); err != nil || log.Decisions != 1 || log.damaged != 1 {
		t.Errorf("%v: %d decisions, %d damaged", err, log.Decisions, log.damaged)
	}
}
