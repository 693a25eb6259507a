package milter

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
)

// wantHangUp reads what is left. A reset is as good as an end.
func wantHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	_ = conn.SetReadDeadline(time.Now().Add(30 * time.Second))
	rest, err := io.ReadAll(conn)
	if len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the server did not hang up: read %q, %v", rest, err)
	}
}

func (r *rig) wantService() {
	r.t.Helper()
	wantReply(r.t, must(r.connect(stranger).Send(letter, sender, "b@example.org")).Reply, accepted)
}

func TestBadInputEndsOnlyItsConnection(t *testing.T) {
	for name, c := range badInput {
		t.Run(name, func(t *testing.T) {
			r := serve(t, "")
			conn := r.dial()
			if !c.first {
				must(miltertest.Negotiate(conn, miltertest.Everything()))
			}
			must(io.WriteString(conn, c.bytes))
			_ = conn.(*net.UnixConn).CloseWrite()
			wantHangUp(t, conn)
			r.wantService()
			r.wantLog(c.log)
		})
	}
}

func TestAHealthCheckIsNotLogged(t *testing.T) {
	r := serve(t, "")
	_ = r.dial().Close()
	r.wantService()
	r.wantLog()
}

func TestAPacketOfTheLargestSize(t *testing.T) {
	mta := serve(t, bySize).connect(stranger)
	try(mta, sender, "b@example.org")
	mta.Packet(cmdBody, strings.Repeat("x", maxPacket-1))
	wantReply(t, must(mta.End(nil)).Reply, "550 5.7.1 1048577 bytes")
}

func TestTooManyHeaders(t *testing.T) {
	r := serve(t, "")
	mta := r.connect(stranger)
	field := "X\x00" + strings.Repeat("x", 1024-len("X:\r\n")) + "\x00"
	for extra, want := range []string{accepted, "552 5.3.4", "552 5.3.4"} {
		try(mta, sender, "b@example.org")
		for range message.MaxHeaderBytes/1024 + extra*500 {
			mta.Packet(cmdHeader, field)
		}
		wantReply(t, must(mta.End(nil)).Reply, want)
	}
	r.wantService()
	r.wantLog()
}

func TestSilentAndSlowPeersTimeOut(t *testing.T) {
	const moment = 10 * time.Millisecond
	for name, c := range map[string]struct {
		shorten    func(*limits)
		negotiates bool
		sends      string
	}{
		"before negotiating": {func(l *limits) { l.negotiation = moment }, false, ""},
		"between packets":    {func(l *limits) { l.idle = moment }, true, ""},
		"within a packet":    {func(l *limits) { l.packet = moment }, true, "\x00\x00\x00\x09Hhalf"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			c.shorten(&r.limits)
			conn := r.start(policytest.Compile(t, site)).dial()
			if c.negotiates {
				must(miltertest.Negotiate(conn, miltertest.Everything()))
			}
			_, _ = io.WriteString(conn, c.sends)
			wantHangUp(t, conn)
			r.wantLog("i/o timeout")
		})
	}
}

func TestAPeerThatFallsSilentInMidContentLosesItsPlace(t *testing.T) {
	r := newRig(t)
	r.limits.messages, r.limits.content = 1, time.Second
	conn := r.start(policytest.Compile(t, site)).dial()
	mta := must(miltertest.Negotiate(conn, miltertest.Everything()))
	must(mta.Connect(stranger))
	must(mta.Mail(sender))
	must(mta.Rcpt("b@example.org"))
	mta.Packet(cmdHeader, "Subject\x00and no more\x00")
	if err := mta.Flush(); err != nil {
		t.Fatal(err)
	}
	wantHangUp(t, conn)
	r.wantService()
	r.wantLog("i/o timeout")
}

func TestAPeerThatNeverReadsTimesOut(t *testing.T) {
	r := newRig(t)
	r.limits.write = 10 * time.Millisecond
	mta := r.start(policytest.Compile(t, site)).connect(stranger)
	for mta.Flush() == nil {
		mta.Packet(cmdRcpt, "<b@example.org>\x00")
	}
	r.wantLog("sending an answer")
}

func TestAPanicEndsOnlyItsConnection(t *testing.T) {
	s := policytest.Load(t, site)
	s.Services.Log = func(d door.Decision) {
		if d.Sender == "panic@example.net" {
			panic("in the policy")
		}
	}
	r := newRig(t)
	var broken atomic.Bool
	r.current = func() *acl.Policy {
		if broken.Load() {
			panic("in Server.Policy")
		}
		return r.policy.Load()
	}
	r.start(s.Policy.With(s.Services))
	if result, err := r.connect(stranger).Send(letter, "panic@example.net", "b@example.org"); err == nil {
		t.Errorf("after a panic: %+v", result)
	}
	broken.Store(true)
	if _, err := miltertest.Negotiate(r.dial(), miltertest.Everything()); err == nil {
		t.Error("negotiated without a policy")
	}
	broken.Store(false)
	r.wantService()
	r.wantLog("in the policy", "in Server.Policy")
}

func TestADrainFinishesTheMessageInFlight(t *testing.T) {
	r := serve(t, editing)
	idle, busy := r.dial(), r.dial()
	must(r.connectOver(idle, miltertest.Everything(), stranger).Send(letter, sender, "b@example.org"))
	mta := r.connectOver(busy, miltertest.Everything(), stranger)
	try(mta, sender, "ann@example.org")

	r.stop()
	wantHangUp(t, idle)
	wantReply(t, must(mta.Rcpt("junk@example.org")), accepted)
	wantList(t, "recipients", must(mta.Data(letter)).Recipients, "ann@example.org", "junk+Junk@example.org")
	wantHangUp(t, busy)
	r.wantLog()
}

func TestPastTheConnectionCapTheAnswerIs4xx(t *testing.T) {
	s := policytest.Load(t, `local_domains = "example.org"
milterd = { listen = "unix:m", max_connections = 1 }`)
	r := newRig(t)
	r.listen = must(listen.Open(s.Milter, slog.New(slog.DiscardHandler)))
	first := r.start(s.Policy).connect(stranger)

	second := must(miltertest.Negotiate(r.dial(), miltertest.Everything()))
	wantReply(t, must(second.Connect(stranger)), "451")
	wantReply(t, try(second, sender, "b@example.org"), "421")
	_ = second.Close()
	wantReply(t, must(first.Send(letter, sender, "b@example.org")).Reply, accepted)
	r.wantLog("too many connections")
}

func TestPastTheCapOnMessagesTheAnswerIs4xx(t *testing.T) {
	r := newRig(t)
	r.limits.messages = 1
	judging, release := make(chan struct{}), make(chan struct{})
	s := policytest.Load(t, site)
	s.Services.Log = func(d door.Decision) {
		if d.Sender == "slow@example.net" && d.Stage == "message" {
			close(judging)
			<-release
		}
	}
	r.start(s.Policy.With(s.Services))

	slow, reply := r.connect(stranger), make(chan string)
	go func() { reply <- must(slow.Send(letter, "slow@example.net", "b@example.org")).Reply }()
	<-judging
	wantReply(t, must(r.connect(stranger).Send(letter, sender, "b@example.org")).Reply, "451 4.3.0")
	close(release)
	wantReply(t, <-reply, accepted)
	wantReply(t, must(slow.Send(letter, sender, "b@example.org")).Reply, accepted)
	r.wantLog("messages are in flight already")
}

func TestAnIdleConnectionTakesUnder64KB(t *testing.T) {
	const connections = 200
	r := serve(t, byBody)
	inUse := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc + stats.StackInuse)
	}
	text := sized(100_000)
	before := inUse()
	for range connections {
		wantReply(t, must(r.connect(stranger).Send(text, sender, "b@example.org")).Reply, accepted)
	}
	each := (inUse() - before) / connections
	t.Logf("%d bytes each", each)
	if each > 64_000 {
		t.Errorf("an idle connection takes %d bytes", each)
	}
}
