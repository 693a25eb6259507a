package daemon

import (
	"context"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/testkit/proctest"
)

// fickle is a plugin whose Needs panics when it is asked again, outside its constructor's guard.
type fickle struct{ asked atomic.Int32 }

func (f *fickle) Needs() check.Need {
	if f.asked.Add(1) > 2 {
		panic("in Needs")
	}
	return check.Envelope
}

func (*fickle) Run(context.Context, *check.Mail) (check.Result, error) { return check.Result{}, nil }

// brittleListener panics in its first Accept.
type brittleListener struct {
	net.Listener
	first sync.Once
}

func (l *brittleListener) Accept() (net.Conn, error) {
	l.first.Do(func() { panic("in Accept") })
	return l.Listener.Accept()
}

// brittleLog panics in its first Write.
type brittleLog struct {
	proctest.Buffer
	first sync.Once
}

func (l *brittleLog) Write(lines []byte) (int, error) {
	l.first.Do(func() { panic("in Write") })
	return l.Buffer.Write(lines)
}

func TestPanicsInAnEmbeddersCodeLeaveTheHostWorking(t *testing.T) {
	dir, log := t.TempDir(), &brittleLog{}
	waitLog := func(text string) {
		proctest.WaitFor(t, text, func() bool { return strings.Contains(log.String(), text) })
	}
	host, err := Embed(Options{Config: writePolicy(t, dir, policydOnly), Log: log, Plugins: []check.Type{
		{Name: "fickle", New: func(func(any) error) (check.Check, error) { return &fickle{}, nil }},
	}})
	if err != nil {
		t.Fatal(err)
	}
	socket, err := net.Listen("unix", filepath.Join(dir, "p.sock"))
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = host.Serve(t.Context(), Policyd, &brittleListener{Listener: socket}) })
	t.Cleanup(func() {
		serving.Wait()
		_ = host.Close()
	})
	waitLog(`"panic":"in Write"`)

	const local = "local_domains = 'example.org'\n" + policydOnly
	writePolicy(t, dir, local+"[check.x]\ntype = 'fickle'\n[[rule]]\nwhen = 'check.x.hit'\naction = 'reject'")
	waitLog(`the old policy stays in force","error":"panic: in Needs"`)
	waitLog("daemon.(*fickle).Needs")
	if got := ask(t, dir); !strings.HasPrefix(got, "action=550") {
		t.Errorf("the old policy answers %q", got)
	}

	writePolicy(t, dir, local)
	waitLog(`"msg":"reloaded"`)
	if got := ask(t, dir); got != "action=DUNNO" {
		t.Errorf("the next policy answers %q", got)
	}
}
