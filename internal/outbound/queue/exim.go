package queue

import (
	"context"
	"strconv"
	"strings"
	"time"
)

type exim struct{ command }

func (e exim) list(ctx context.Context) ([]Held, error) {
	var listing eximListing
	err := e.eachLine(ctx, listing.read, "-bpru")
	return listing.held, err
}

func (e exim) release(ctx context.Context, id string) error { return e.run(ctx, "-Mt", id) }
func (e exim) deliver(_ context.Context, id string) error   { return e.start("-M", id) }
func (e exim) remove(ctx context.Context, id string) error  { return e.run(ctx, "-Mrm", id) }

// eximListing reads paragraphs of "AGE SIZE ID <SENDER> *** frozen ***" and recipients.
type eximListing struct {
	held              []Held
	inMessage, inHeld bool
}

func (l *eximListing) read(line string) error {
	switch {
	case line == "":
		l.inMessage, l.inHeld = false, false
	case l.inHeld:
		last := &l.held[len(l.held)-1]
		last.Recipients = append(last.Recipients, spell(line))
	case !l.inMessage:
		l.inMessage = true
		line, frozen := strings.CutSuffix(line, " *** frozen ***")
		before, sender, _ := strings.Cut(line, " <")
		fields := strings.Fields(before)
		if !frozen || len(fields) != 3 || !wellFormed(fields[2]) {
			break
		}
		sender = sender[:max(0, strings.LastIndexByte(sender, '>'))] // a local user's name may follow
		l.held = append(l.held, Held{QueueID: fields[2], Arrived: eximArrival(fields[2]), Size: eximSize(fields[1]), Sender: spell(sender)})
		l.inHeld = true
	}
	return nil
}

// eximArrival reads the start of an id, which is the time in base 62.
func eximArrival(id string) time.Time {
	const digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	var seconds int64
	for _, digit := range id[:6] {
		seconds = seconds*62 + int64(strings.IndexRune(digits, digit))
	}
	return time.Unix(seconds, 0)
}

// eximSize reads "296", "1.2K" or "12M".
func eximSize(s string) int64 {
	size, _ := strconv.ParseFloat(strings.TrimRight(s, "KM"), 64) // 0 will do for one that is unknown
	switch s[len(s)-1] {
	case 'K':
		size *= 1 << 10
	case 'M':
		size *= 1 << 20
	}
	return int64(size)
}
