package cli

import (
	"os"
	"strings"
	"testing"
	"time"
)

func TestProgressIsPaced(t *testing.T) {
	var out strings.Builder
	start := time.Now()
	p := &progress{&out, start.Add(progressInterval)}
	for i := range 7 {
		p.show(start.Add(time.Duration(i)*100*time.Millisecond), i)
	}
	p.clear()
	if want := clearLine + "3 messages so far" + clearLine + "6 messages so far" + clearLine; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}
}

func TestOnlyATerminalIsOne(t *testing.T) {
	for path, want := range map[string]bool{"/dev/ptmx": true, os.DevNull: false, "terminal.go": false} {
		file, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		if isTerminal(file) != want {
			t.Errorf("%s: want %t", path, want)
		}
		_ = file.Close()
	}
}
