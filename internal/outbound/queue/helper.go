package queue

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/net/listen"
)

const (
	maxRequest     = 64
	lineTimeout    = 10 * time.Second // for the request's line, and again for the answer
	requestTimeout = 2 * time.Minute  // listing a large queue is slow
)

// Helper answers a [Client]. It reads no policy file, nor anything else of the daemon's.
type Helper struct {
	MTA MTA
	Log *slog.Logger

	mu sync.Mutex // so that a message is still held when its turn comes
}

// Serve answers requests until ctx ends.
func (h *Helper) Serve(ctx context.Context, l net.Listener) error {
	server := listen.Server{Handle: h.handle, Log: h.Log}
	return server.Serve(ctx, l)
}

func (h *Helper) handle(ctx context.Context, conn *listen.Conn) {
	_ = conn.SetReadDeadline(time.Now().Add(lineTimeout)) // a broken connection fails the read
	request, err := bufio.NewReader(io.LimitReader(conn, maxRequest)).ReadString('\n')
	if err != nil || !conn.Busy() {
		return
	}
	request = strings.TrimSuffix(request, "\n")
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()

	var a answer
	a.Held, err = h.do(ctx, request)
	if err != nil {
		a.Error, a.NotHeld = safetext.Line(err.Error()), errors.Is(err, ErrNotHeld)
		h.Log.Warn("a request failed", "request", safetext.Line(request), "error", a.Error)
	} else if request != "list" {
		h.Log.Info("done", "request", request)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(lineTimeout))
	_ = json.NewEncoder(conn).Encode(a) // a client that has gone needs no answer
}

func (h *Helper) do(ctx context.Context, request string) ([]Held, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	verb, id, _ := strings.Cut(request, " ")
	switch {
	case request == "list":
		held, err := h.MTA.list(ctx)
		slices.SortFunc(held, func(a, b Held) int { return cmp.Or(b.Arrived.Compare(a.Arrived), cmp.Compare(b.QueueID, a.QueueID)) })
		return held, err
	case verb == "delete" && wellFormed(id):
		return nil, h.change(ctx, id, h.MTA.remove)
	case verb == "release" && wellFormed(id):
		if err := h.change(ctx, id, h.MTA.release); err != nil {
			return nil, err
		}
		if err := h.MTA.deliver(ctx, id); err != nil {
			return nil, fmt.Errorf("%s is released, but will wait for the next run of the queue: %w", id, err)
		}
		return nil, nil
	}
	return nil, errors.New(`the requests are "list", "release ID" and "delete ID"`)
}

// change looks again afterwards, since postsuper and sendmail succeed when they do nothing.
func (h *Helper) change(ctx context.Context, id string, act func(context.Context, string) error) error {
	held, err := h.holds(ctx, id)
	if err != nil {
		return err
	}
	if !held {
		return ErrNotHeld
	}
	if err := act(ctx, id); err != nil {
		return err
	}
	held, err = h.holds(ctx, id)
	if held {
		return fmt.Errorf("%s is still held; the MTA's log may say why", id)
	}
	return err
}

func (h *Helper) holds(ctx context.Context, id string) (bool, error) {
	held, err := h.MTA.list(ctx)
	return slices.ContainsFunc(held, func(m Held) bool { return m.QueueID == id }), err
}
