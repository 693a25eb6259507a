package contacts

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/task"
)

// Read parses lines of "OWNER SENDER allow|block". Its error names the faulty lines.
func (b Book) Read(name string, data []byte) ([]Entry, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	const mostErrors = 10 // the wrong file would give one for each line
	var entries []Entry
	var errs []error
	given, number := map[[2]string]Opinion{}, 0
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(" "+strings.ReplaceAll(line, "\t", " "), " #")
		if strings.TrimSpace(line) == "" {
			continue
		}
		e, err := b.parseLine(line)
		pair := [2]string{e.Owner, e.Sender}
		if earlier := given[pair]; err == nil && earlier == "" {
			entries, given[pair] = append(entries, e), e.Opinion
		} else if err == nil && earlier != e.Opinion {
			err = fmt.Errorf("an earlier line says that %s has %s %s", e.Owner, earlier, e.Sender)
		}
		if err != nil && len(errs) < mostErrors {
			errs = append(errs, fmt.Errorf("%s:%d: %w", name, number, err))
		}
	}
	return entries, errors.Join(errs...)
}

func (b Book) parseLine(line string) (e Entry, err error) {
	fields := strings.Fields(line)
	if len(fields) != 3 {
		return e, errors.New("write OWNER SENDER allow, or OWNER SENDER block")
	}
	e.Opinion = map[string]Opinion{"allow": Allowed, "block": Blocked}[strings.ToLower(fields[2])]
	if e.Opinion == "" {
		return e, fmt.Errorf("%q is neither allow nor block", fields[2])
	}
	e.Owner, err = b.Owner(fields[0])
	if err == nil {
		e.Sender, err = b.Sender(fields[1])
	}
	return e, err
}

// SetAll sets many entries side by side, so that they share the store's commits.
func (b Book) SetAll(ctx context.Context, now time.Time, entries []Entry) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(64)
	for _, e := range entries {
		if running.Err() != nil {
			break
		}
		group.Go(func() (err error) {
			defer task.Recover("importing a contact", &err)
			return b.Set(running, now, e)
		})
	}
	return errors.Join(group.Wait(), ctx.Err())
}
