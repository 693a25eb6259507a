package policyd

import (
	"bufio"
	"context"
	"log/slog"
	"net"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// pipeListener has one connection, in memory, so that synctest's clock can run.
type pipeListener struct {
	conns chan net.Conn
	close sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	if conn, open := <-l.conns; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (l *pipeListener) Close() error {
	l.close.Do(func() { close(l.conns) })
	return nil
}

func (*pipeListener) Addr() net.Addr { return &net.UnixAddr{} }

// serveOne returns once the server waits for a request. Nothing may be logged.
func serveOne(t *testing.T, policy func() *acl.Policy) (m *mta, drain func(), ended <-chan error) {
	near, far := net.Pipe()
	l, log, result := &pipeListener{conns: make(chan net.Conn, 1)}, &daemon{t: t}, make(chan error, 1)
	l.conns <- far
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		result <- (&Server{Policy: policy, Log: slog.New(slog.NewTextHandler(log, nil))}).Serve(ctx, l)
	}()
	t.Cleanup(func() { log.expectLogged("\n", 0) })
	synctest.Wait()
	return &mta{t, near, bufio.NewReader(near)}, func() { cancel(); synctest.Wait() }, result
}

func TestDrainWaitsOnlyForAMessageThatMayGoOn(t *testing.T) {
	const pause = 3 * time.Second
	var (
		rcpt    = postfixAsks(atRcpt, "recipient=a@example.org")
		relay   = postfixAsks(atRcpt, "recipient=a@other.example")
		data    = postfixAsks(atData, "recipient=a@example.org recipient_count=1")
		end     = postfixAsks(atEndOfMessage, "recipient=a@example.org recipient_count=1")
		another = postfixAsks(atRcpt, "recipient=a@example.org instance=2")
		answers = map[string]string{rcpt: "DUNNO", relay: "530", data: "DUNNO", end: "DUNNO", another: "451 4.3.2"}
	)
	for name, c := range map[string]struct {
		section       string
		before, after []string // requests, each of which follows a pause
		want          time.Duration
	}{
		"no request":                {},
		"a finished message":        {before: []string{rcpt, data, end}},
		"every recipient refused":   {before: []string{relay}},
		"the milter sees the rest":  {section: withMilter, before: []string{rcpt}},
		"the message goes on":       {before: []string{rcpt, relay}, after: []string{rcpt, data, end}, want: 3 * pause},
		"a new one is deferred":     {before: []string{rcpt}, after: []string{another}, want: pause},
		"the client goes on and on": {before: []string{rcpt}, after: []string{rcpt, rcpt, rcpt, rcpt}, want: longestGrace},
		"the client has left":       {before: []string{rcpt}, want: messageGrace},
		"it leaves during the data": {before: []string{rcpt}, after: []string{data}, want: pause + messageGrace},
	} {
		policy := policytest.Compile(t, basePolicy+c.section)
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, drain, ended := serveOne(t, func() *acl.Policy { return policy })
				ask := func(requests []string) {
					for _, request := range requests {
						time.Sleep(pause)
						m.send(request).expect(answers[request])
					}
				}
				ask(c.before)
				drain()
				began := time.Now()
				ask(c.after)
				m.expectEnd()
				if err, took := <-ended, time.Since(began); err != nil || took < c.want || took > c.want+gracePoll {
					t.Errorf("the drain took %v and gave %v, want %v", took, err, c.want)
				}
			})
		})
	}
}

func TestASlowRecipientUsesNoneOfTheGrace(t *testing.T) {
	const slow = messageGrace + time.Second
	for name, drainAfter := range map[string]time.Duration{"answered": slow, "in hand": slow - time.Millisecond} {
		s := policytest.Load(t, basePolicy)
		s.Services.Log = func(door.Decision) { time.Sleep(slow) }
		policy := s.Policy.With(s.Services)
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, drain, ended := serveOne(t, func() *acl.Policy { return policy })
				m.send(postfixAsks(atRcpt, "recipient=a@example.org"))
				time.AfterFunc(drainAfter, drain)
				m.expect("DUNNO")
				answered := time.Now()
				if err, took := <-ended, time.Since(answered); err != nil || took < messageGrace {
					t.Errorf("the drain ended %v after the answer, with %v", took, err)
				}
			})
		})
	}
}

func TestDrainDoesNotWaitForAnSMTPDThatHasGone(t *testing.T) {
	policy := policytest.Compile(t, basePolicy)
	synctest.Test(t, func(t *testing.T) {
		m, drain, ended := serveOne(t, func() *acl.Policy { return policy })
		m.send(postfixAsks(atRcpt, "recipient=a@example.org")).expect("DUNNO")
		_ = m.Close()
		began := time.Now()
		drain()
		if err, took := <-ended, time.Since(began); err != nil || took > gracePoll {
			t.Errorf("the drain took %v and gave %v", took, err)
		}
	})
}

func TestDrainAnswersTheRequestInHand(t *testing.T) {
	policy := policytest.Compile(t, basePolicy+withMilter)
	synctest.Test(t, func(t *testing.T) {
		m, drain, ended := serveOne(t, func() *acl.Policy {
			time.Sleep(2 * messageGrace)
			return policy
		})
		m.send(postfixAsks(atRcpt, "recipient=a@other.example"))
		synctest.Wait()
		drain()
		m.expect("530")
		m.expectEnd()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
}
