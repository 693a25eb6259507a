package logline

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/policy/door"
)

const otherLine = `{"time":"2026-01-05T10:00:00Z","level":"INFO","msg":"listening","port":"smtp"}`

var logs = map[string]struct {
	text           string
	found, damaged int
}{
	"empty":            {"", 0, 0},
	"no final newline": {typicalLine, 1, 0},
	"BOM and CRLF":     {"\ufeff" + typicalLine + "\r\n\r\n" + typicalLine + "\r\n", 2, 0},
	"journalctl":       {"-- Boot 1f --\nJan 05 10:00:00 mx policyd[71]: " + typicalLine, 1, 0},
	"RFC 5424":         {"<22>1 2026-01-05T10:00:00Z mx policyd 71 - - " + typicalLine, 1, 0},
	"container":        {"postern-1  | " + typicalLine, 1, 0},
	"a newer version":  {strings.Replace(typicalLine, `"door"`, `"new":{"a":1}, "door"`, 1), 1, 0},
	"other lines":      {otherLine + "\nmx postfix/qmgr[9]: 4XyZ: removed\nmx app[3]: {not json}\n", 0, 0},
	"forged in a HELO": {"mx postfix/smtpd[9]: improper command after EHLO: " + typicalLine, 0, 0},
	"cut off":          {typicalLine[:200] + "\n" + typicalLine + "\n" + typicalLine[:4], 1, 2},
	"cut and resumed":  {typicalLine[:200] + typicalLine, 1, 1},
	"bad value":        {strings.Replace(typicalLine, "203.0", "903.0", 1), 0, 1},

	"two prefixes":         {"Jan  5 10:00:01 host mail[9]: Jan  5 10:00:00 mx policyd[71]: " + typicalLine, 1, 0},
	"two, with ISO times":  {"2026-01-05T10:00:01+01:00 host docker/1f[9]: 2026-01-05T10:00:00.5Z mx postern: " + typicalLine, 1, 0},
	"two tags":             {"Jan  5 10:00:01 host mail[9]: milterd[71]: " + typicalLine + "\nhost mail: postern: " + typicalLine, 2, 0},
	"RFC 5424 inside":      {"Jan  5 10:00:01 host mail[9]: <22>1 2026-01-05T10:00:00Z mx policyd 71 - - " + typicalLine, 1, 0},
	"forged with a prefix": {"mx postfix/smtpd[9]: improper command after EHLO: Jan  5 10:00:00 mx policyd[71]: " + typicalLine, 0, 0},
	"forged after an id":   {"mx postfix/cleanup[9]: 4XyZ: " + typicalLine, 0, 0},

	"Docker":             {docker("stderr", otherLine+"\n") + docker("stderr", typicalLine+"\r\n"), 1, 0},
	"Docker and syslog":  {docker("stdout", "Jan  5 10:00:00 mx policyd[71]: "+typicalLine+"\n"), 1, 0},
	"Docker in parts":    {docker("stderr", typicalLine[:90]) + docker("stdout", "other\n") + docker("stderr", typicalLine[90:]+"\n"), 1, 0},
	"Docker, cut off":    {docker("stderr", typicalLine+"\n")[:90] + "\n" + docker("stderr", typicalLine[:90]), 0, 2},
	"Docker, no newline": {docker("stderr", typicalLine), 1, 0},
	"forged in Docker":   {docker("stdout", "mx postfix/smtpd[9]: improper command after EHLO: "+typicalLine+"\n"), 0, 0},
}

// docker returns a line of Docker's json-file log.
func docker(stream, text string) string {
	quoted, _ := json.Marshal(text)
	return `{"log":` + string(quoted) + `,"stream":"` + stream + `","time":"2026-01-05T10:00:00.123456789Z"}` + "\n"
}

func TestReader(t *testing.T) {
	for name, c := range logs {
		r := NewReader(strings.NewReader(c.text))
		got := slices.Collect(r.All())
		if len(got) != c.found || r.Damaged() != c.damaged || r.Err() != nil {
			t.Errorf("%s: %d decisions, %d damaged, %v", name, len(got), r.Damaged(), r.Err())
		}
		for _, d := range got {
			if !reflect.DeepEqual(*d, typical) {
				t.Errorf("%s: got %+v", name, d)
			}
		}
	}
}

func TestReaderCountsEveryCut(t *testing.T) {
	for n := 1; n < len(typicalLine); n++ {
		r := NewReader(strings.NewReader(typicalLine[:n] + "\n"))
		if got := slices.Collect(r.All()); len(got) != 0 || r.Damaged() != 1 {
			t.Errorf("%s: %d decisions, %d damaged", typicalLine[:n], len(got), r.Damaged())
		}
	}
}

func TestReaderGoesOnAfterAHugeLineInAZippedLog(t *testing.T) {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	if _, err := io.WriteString(z, strings.Repeat("x", 3*maxLine)+"\n"+typicalLine); err != nil || z.Close() != nil {
		t.Fatal(err)
	}
	r := NewReader(&zipped)
	if got := slices.Collect(r.All()); len(got) != 1 || r.Damaged() != 1 || r.Err() != nil {
		t.Errorf("%d decisions, %d damaged, %v", len(got), r.Damaged(), r.Err())
	}
}

func TestReaderReportsReadErrors(t *testing.T) {
	for want, start := range []string{"", typicalLine + "\n"} {
		r := NewReader(io.MultiReader(strings.NewReader(start), iotest.ErrReader(iotest.ErrTimeout)))
		if got := slices.Collect(r.All()); len(got) != want || !errors.Is(r.Err(), iotest.ErrTimeout) {
			t.Errorf("%d decisions, %v", len(got), r.Err())
		}
	}
}

func TestDecisionsReadBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		plain := decisions(rapid.StringMatching(`[a-zé{}:, ]*`)).Draw(t, "plain")
		if got, ok := scanDecision(string(plain.AppendJSON(nil))); !ok || !reflect.DeepEqual(*got, plain) {
			t.Fatalf("the fast path gives %+v, %v", got, ok)
		}
		d := decisions(rapid.String()).Draw(t, "any")
		if got := slices.Collect(NewReader(bytes.NewReader(d.AppendJSON(nil))).All()); len(got) != 1 || !reflect.DeepEqual(*got[0], d) {
			t.Fatalf("read back %+v", got)
		}
	})
}

func FuzzReader(f *testing.F) {
	for _, c := range logs {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if got, ok := scanDecision(text); ok {
			var want door.Decision
			if err := json.Unmarshal([]byte(text), &want); err != nil || !reflect.DeepEqual(*got, want) {
				t.Fatalf("the fast path gives %+v, encoding/json %+v, %v", got, want, err)
			}
		}
		for d := range NewReader(strings.NewReader(text)).All() {
			if line := d.AppendJSON(nil); !json.Valid(line) {
				t.Fatalf("%s is not JSON", line)
			}
		}
	})
}

func BenchmarkRead100000(b *testing.B) {
	log := strings.Repeat(typicalLine+"\n", 100_000)
	for b.Loop() {
		n := 0
		for range NewReader(strings.NewReader(log)).All() {
			n++
		}
		if n != 100_000 {
			b.Fatalf("read %d", n)
		}
	}
}

// BenchmarkDecode shows what scanDecision gains over one pass of encoding/json.
func BenchmarkDecode(b *testing.B) {
	line := []byte(typicalLine)
	b.Run("scanner", func(b *testing.B) {
		for b.Loop() {
			if _, ok := scanDecision(string(line)); !ok {
				b.Fatal("the line was not read")
			}
		}
	})
	b.Run("json", func(b *testing.B) {
		for b.Loop() {
			var record struct {
				door.Decision
				Msg string `json:"msg"`
			}
			if err := json.Unmarshal(line, &record); err != nil {
				b.Fatal(err)
			}
		}
	})
}
