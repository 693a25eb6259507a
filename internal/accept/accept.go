// Package accept is the loop at the top of a server: a goroutine a connection,
// in which a panic ends that connection and nothing else.
package accept

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"time"
)

// pause keeps a lasting fault, such as no free descriptors, from spinning.
const pause = 100 * time.Millisecond

// Loop gives each connection to handle, and closes it afterwards. When ctx ends
// it closes l, waits for the handlers, which must watch ctx themselves, and
// returns nil. It returns an error only if someone else closed l.
func Loop(ctx context.Context, l net.Listener, log *slog.Logger, handle func(net.Conn)) error {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for {
		conn, err := l.Accept()
		if err == nil {
			handlers.Go(func() { confine(conn, log, handle) })
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		default:
		}
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		log.Warn("cannot accept a connection", "error", err)
		time.Sleep(pause)
	}
}

func confine(conn net.Conn, log *slog.Logger, handle func(net.Conn)) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Error("panic in a connection", "panic", cause, "stack", string(debug.Stack()))
		}
		_ = conn.Close()
	}()
	handle(conn)
}
