package remote

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	// maxConnections is low because a site has several tables and daemons, and
	// PostgreSQL takes 100 clients in all unless it is told otherwise.
	maxConnections = 4
	idleLimit      = time.Minute
)

// Server is one of the hosts that hold a table. C is a connection to it.
type Server[C io.Closer] struct {
	Name string // for errors, so without a password
	Dial func(context.Context) (C, error)
}

// pool is the connections to one server.
type pool[C io.Closer] struct {
	Server[C]
	slots chan struct{} // holds a token for each connection in use

	mu     sync.Mutex
	idle   []C
	unused int         // how many of idle have not been needed since the last sweep
	sweep  *time.Timer // nil while none is due
	closed bool
}

func newPool[C io.Closer](server Server[C]) *pool[C] {
	return &pool[C]{Server: server, slots: make(chan struct{}, maxConnections)}
}

func (p *pool[C]) run(ctx context.Context, search Search[C]) ([]string, error) {
	results, err := p.borrow(ctx, search)
	switch {
	case err == nil:
		return results, nil
	case ctx.Err() != nil:
		return nil, fmt.Errorf("%s: %w", p.Name, errNoAnswer)
	default:
		return nil, fmt.Errorf("%s: %w", p.Name, err)
	}
}

func (p *pool[C]) borrow(ctx context.Context, search Search[C]) (_ []string, err error) {
	defer task.Recover(lookupTask, &err)
	select {
	case p.slots <- struct{}{}:
		defer func() { <-p.slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// The server may have dropped an idle connection, so a new one has the last word.
	conn, found := p.take()
	if found {
		results, err := p.use(ctx, conn, search)
		if !isFault(err) || ctx.Err() != nil {
			return results, err
		}
	}
	conn, err = p.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return p.use(ctx, conn, search)
}

func (p *pool[C]) use(ctx context.Context, conn C, search Search[C]) (_ []string, err error) {
	defer func() {
		if isFault(err) || !p.keep(conn) {
			_ = conn.Close()
		}
	}()
	defer task.Recover(lookupTask, &err)
	return search(ctx, conn)
}

func (p *pool[C]) take() (conn C, found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.idle) - 1
	if last < 0 {
		return conn, false
	}
	conn, p.idle, p.unused = p.idle[last], p.idle[:last], min(p.unused, last)
	return conn, true
}

func (p *pool[C]) keep(conn C) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false
	}
	p.idle = append(p.idle, conn)
	if p.sweep == nil {
		p.sweep = time.AfterFunc(idleLimit/2, task.Guard("closing idle connections", p.closeUnused))
	}
	return true
}

func (p *pool[C]) closeUnused() {
	p.mu.Lock()
	unused := p.idle[:p.unused]
	p.idle = append([]C(nil), p.idle[p.unused:]...)
	p.unused = len(p.idle)
	if len(p.idle) > 0 {
		p.sweep.Reset(idleLimit / 2)
	} else {
		p.sweep = nil
	}
	p.mu.Unlock()
	for _, conn := range unused {
		_ = conn.Close()
	}
}

func (p *pool[C]) close() {
	p.mu.Lock()
	p.closed, p.unused = true, len(p.idle)
	p.mu.Unlock()
	p.closeUnused()
}
