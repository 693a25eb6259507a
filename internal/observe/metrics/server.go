package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/postern/postern/internal/task"
)

// Monitoring must not use up the descriptors that mail needs.
const (
	maxConnections = 64
	requestTimeout = 10 * time.Second
	idleTimeout    = 90 * time.Second // longer than Prometheus's default interval
)

// SetReady says whether the process takes new mail, which is what /readyz
// answers. It does not until it is told so.
func (m *Metrics) SetReady(ready bool) { m.ready.Store(ready) }

// Serve answers /metrics, /healthz and /readyz on l. When ctx ends it closes l
// and returns nil.
func (m *Metrics) Serve(ctx context.Context, l net.Listener) error {
	return m.serve(ctx, l, requestTimeout, idleTimeout)
}

func (m *Metrics) serve(ctx context.Context, l net.Listener, request, idle time.Duration) error {
	server := &http.Server{
		Handler:        m.routes(),
		ReadTimeout:    request,
		WriteTimeout:   request,
		IdleTimeout:    idle,
		MaxHeaderBytes: 16 << 10,
	}
	defer context.AfterFunc(ctx, task.Closing(server))()
	if err := server.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func (m *Metrics) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !m.ready.Load() {
			http.Error(w, "starting or draining", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	return mux
}
