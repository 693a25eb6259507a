// Package console is Postern's web pages. They are rendered here, from templates in
// the binary, and work without JavaScript.
//
// Each request is a visit. The table in routes.go says who may use each route, and
// visit.admit holds every request to that before a page's own code runs. What a page
// must still do is to keep a user with domains to those domains.
//
// The console shares its process with the mail, so all that it does is bounded: its
// connections, the pages that are made at once, uploads, and the hashing of passwords.
package console

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/postern/postern/internal/host/daemon"
	"github.com/postern/postern/internal/task"
)

const (
	maxConnections = 256
	pagesAtOnce    = 4
	// pageTimeout bounds the work for one request, and the reading of its body.
	pageTimeout = time.Minute
	// longestWait is how long a request waits for its turn.
	longestWait = 10 * time.Second
)

type console struct {
	daemon.View
	now     func() time.Time
	queueAt func(socket string) heldQueue
	pages   *pages
	origin  http.CrossOriginProtection

	rendering slots // for a user's pages
	bulk      slots // for uploads and exports
	hashing   slots
}

func newConsole(host daemon.View) (*console, error) {
	pages, err := loadPages()
	return &console{
		View: host, now: time.Now, queueAt: queueAt, pages: pages,
		rendering: make(slots, pagesAtOnce), bulk: make(slots, 1), hashing: make(slots, 1),
	}, err
}

// Serve answers browsers on l. When ctx ends it closes l and returns nil.
func Serve(ctx context.Context, l net.Listener, host daemon.View) error {
	c, err := newConsole(host)
	if err != nil {
		return errors.Join(err, l.Close())
	}
	return c.serve(ctx, l)
}

func (c *console) serve(ctx context.Context, l net.Listener) error {
	server := &http.Server{
		Handler:           c.handler(),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       pageTimeout,
		WriteTimeout:      pageTimeout + longestWait,
		IdleTimeout:       30 * time.Second,
		MaxHeaderBytes:    32 << 10,
		// Its complaints are of strangers' broken handshakes, which must not flood the mail's log.
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelWarn),
	}
	// A change that is under way gets a moment to finish, and to be logged.
	closed := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(closed)
		defer task.Recover("stopping the console", nil)
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_ = server.Shutdown(grace)
		_ = server.Close()
	})
	defer stop()

	pair := &keyPair{View: c.View}
	secure := &tls.Config{GetCertificate: pair.current, MinVersion: tls.VersionTLS12}
	err := server.Serve(tlsIfConfigured{netutil.LimitListener(l, maxConnections), c.View, secure})
	if !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	<-closed
	return nil
}

// slots lets so many do something at once.
type slots chan struct{}

var errBusy = &problem{http.StatusServiceUnavailable, "The console is busy", "It does only a few things at once, so that mail comes first. Try again in a moment."}

func (s slots) take(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
	case <-time.After(longestWait):
	}
	return errBusy
}

func (s slots) release() { <-s }
