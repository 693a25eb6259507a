package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/task"
)

const (
	udpSize        = 1232 // the most that crosses any IPv6 path unfragmented
	triesPerServer = 2
)

var errTimeout = errors.New("timed out")

// ask tries the servers in turn until one answers. A silent server gets a head
// start on the next try, and is still listened to after that has begun.
func (c *Client) ask(ctx context.Context, q question) (*dns.Msg, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		server int
		reply  *dns.Msg
		err    error
	}
	tries := triesPerServer * len(c.servers)
	outcomes := make(chan outcome, tries)
	first := int(c.preferred.Load())
	headStart := min(c.timeout/time.Duration(tries), time.Second)

	var failure error
	for started, failed := 0, 0; failed < tries; {
		var impatient <-chan time.Time
		if started < tries {
			server := (first + started) % len(c.servers)
			go func() {
				o := outcome{server: server}
				defer func() { outcomes <- o }()
				defer task.Recover(lookupTask, &o.err)
				o.reply, o.err = c.exchange(ctx, c.servers[server], q)
			}()
			started++
			impatient = time.After(headStart)
		}
		select {
		case o := <-outcomes:
			if o.err == nil {
				c.preferred.Store(int64(o.server))
				c.lastAnswer.Store(new(c.now()))
				return o.reply, nil
			}
			failed++
			if !errors.Is(o.err, errTimeout) {
				failure = o.err
			}
		case <-impatient:
		case <-ctx.Done():
			return nil, cmp.Or(failure, errTimeout)
		}
	}
	return nil, cmp.Or(failure, errTimeout)
}

// exchange gets an answer from one server, falling back as that server needs.
func (c *Client) exchange(ctx context.Context, server netip.AddrPort, q question) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(printable(q.name)+".", q.qtype).SetEdns0(udpSize, false)
	query.AuthenticatedData = true // asks for the AD bit, without the signatures (RFC 6840 §5.7)
	reply, err := c.send(ctx, "udp", server, query)
	if reply != nil && reply.Rcode == dns.RcodeFormatError { // RFC 6891 §7: it knows no EDNS
		query.Extra = nil
		reply, err = c.send(ctx, "udp", server, query)
	}
	// A truncated reply is asked for again over TCP (RFC 2181 §9).
	// A reply that came but cannot be read was cut short too.
	if reply != nil && (reply.Truncated || err != nil) {
		reply, err = c.send(ctx, "tcp", server, query)
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return nil, errTimeout
	}
	if err != nil {
		return nil, err
	}
	return reply, usable(reply, q)
}

// send uses a fresh socket, for the random port that RFC 5452 §9.2 asks for.
func (c *Client) send(ctx context.Context, network string, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: network, Timeout: c.timeout}
	conn, err := client.DialContext(ctx, server.String())
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, task.Closing(conn))()
	reply, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	if err != nil && ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return reply, err
}

// usable refuses replies that must not be read as "no such record".
func usable(reply *dns.Msg, q question) error {
	switch {
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		return errors.New(cmp.Or(dns.RcodeToString[reply.Rcode], fmt.Sprint("error code ", reply.Rcode)))
	case !reply.Response || len(reply.Question) != 1 ||
		(question{plainName(reply.Question[0].Name), reply.Question[0].Qtype}) != q: // RFC 5452 §9.1
		return errors.New("the reply is to another question")
	case reply.Truncated:
		return errors.New("the reply is cut short")
	case len(reply.Answer) == 0 && !reply.RecursionAvailable && !reply.Authoritative:
		return errors.New("the server does not recurse")
	}
	return nil
}
