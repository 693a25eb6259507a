package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/task"
)

// headStart is how long a server has before the next one is asked as well. A
// host that is switched off gives no error, and must not use up a lookup's time.
const headStart = 300 * time.Millisecond

// Search asks over one connection, and returns the results in the server's order.
// It must end when ctx does.
type Search[C io.Closer] func(ctx context.Context, conn C) ([]string, error)

// KeyError is a failure that lies with one key or its data, while the server is sound.
type KeyError struct{ Err error }

func (e KeyError) Error() string { return e.Err.Error() }
func (e KeyError) Unwrap() error { return e.Err }

func isFault(err error) bool { return err != nil && !errors.As(err, new(KeyError)) }

// servers are the hosts of one table. The last to answer is asked first.
type servers[C io.Closer] struct {
	pools     []*pool[C]
	preferred atomic.Int32
}

func (s *servers[C]) run(ctx context.Context, search Search[C]) ([]string, error) {
	if len(s.pools) == 1 {
		return s.pools[0].run(ctx, search)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type attempt struct {
		server  int
		results []string
		err     error
	}
	ended := make(chan attempt, len(s.pools))
	first := int(s.preferred.Load())
	var failures error
	for started, failed := 0, 0; failed < len(s.pools); {
		var late <-chan time.Time
		if started < len(s.pools) {
			server := (first + started) % len(s.pools)
			task.Go(lookupTask, func() {
				results, err := s.pools[server].run(ctx, search)
				ended <- attempt{server, results, err}
			})
			started, late = started+1, time.After(headStart)
		}
		select {
		case <-late:
		case a := <-ended:
			if !isFault(a.err) {
				s.preferred.Store(int32(a.server))
				return a.results, a.err
			}
			failed, failures = failed+1, onOneLine(failures, a.err)
		}
	}
	return nil, failures
}

func onOneLine(earlier, next error) error {
	if earlier == nil {
		return next
	}
	return fmt.Errorf("%w; %w", earlier, next)
}

func (s *servers[C]) names() string {
	var names []string
	for _, p := range s.pools {
		names = append(names, p.Name)
	}
	return strings.Join(names, ", ")
}
