package postern

import (
	"context"
	"io"
	"net"
	"os"
	"sync/atomic"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/cli"
	"github.com/postern/postern/internal/host/daemon"
)

// Option changes what [Open] does.
type Option func(*settings)

type settings struct {
	checks []check.Type
	log    io.Writer
}

// WithChecks adds types of check to the built-in ones.
func WithChecks(types ...check.Type) Option {
	return func(s *settings) { s.checks = append(s.checks, types...) }
}

// WithLog sends the log, which is lines of JSON, to w and not to standard error.
// One goroutine writes to w, until [Policy.Close].
func WithLog(w io.Writer) Option {
	return func(s *settings) { s.log = w }
}

// Policy is a running Postern. It picks up changes to its file and its lists, and
// sends notices, reports and events, as the daemons do. It is safe for concurrent use.
type Policy struct {
	host   *daemon.Embedded
	closed atomic.Bool
}

// Open loads the policy file at path. Its error has a line for each mistake. It
// opens no listener and handles no signal. The caller must close the Policy.
func Open(path string, options ...Option) (*Policy, error) {
	var s settings
	for _, option := range options {
		option(&s)
	}
	if s.log == nil {
		s.log = os.Stderr
	}
	host, err := daemon.Embed(daemon.Options{Config: path, Version: cli.Version(), Plugins: s.checks, Log: s.log})
	if err != nil {
		return nil, err
	}
	return &Policy{host: host}, nil
}

// ServePolicyd answers the policy requests of Postfix and Exim on l. The file must
// have a [policyd] section, whose allow, proxy_from and max_connections apply to l.
// When ctx ends, it finishes the messages in flight and returns nil. If another
// closes l, it returns [net.ErrClosed]. It always closes l.
func (p *Policy) ServePolicyd(ctx context.Context, l net.Listener) error {
	return p.host.Serve(ctx, daemon.Policyd, l)
}

// ServeMilter is [Policy.ServePolicyd] for the milter and the [milterd] section.
func (p *Policy) ServeMilter(ctx context.Context, l net.Listener) error {
	return p.host.Serve(ctx, daemon.Milterd, l)
}

// Close stops the work in the background, and writes the rest of the log. Call it
// after ServePolicyd and ServeMilter have returned. A [Session] that is still open
// gets only temporary refusals from then on. A second call does nothing.
func (p *Policy) Close() error {
	wasClosed := p.closed.Swap(true)
	if wasClosed {
		return nil
	}
	return p.host.Close()
}
