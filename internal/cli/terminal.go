package cli

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetWinsize(int(file.Fd()), unix.TIOCGWINSZ)
	return err == nil
}

// progress keeps a count on the last line of a terminal.
type progress struct {
	terminal io.Writer
	due      time.Time
}

const (
	progressInterval = 250 * time.Millisecond
	clearLine        = "\r\x1b[K"
)

// newProgress shows nothing unless w is a terminal.
func newProgress(w io.Writer, now time.Time) *progress {
	if !isTerminal(w) {
		w = io.Discard
	}
	return &progress{w, now.Add(progressInterval)}
}

func (p *progress) show(now time.Time, messages int) {
	if now.After(p.due) {
		p.due = now.Add(progressInterval)
		fmt.Fprintf(p.terminal, "%s%d messages so far", clearLine, messages)
	}
}

func (p *progress) clear() { fmt.Fprint(p.terminal, clearLine) }
