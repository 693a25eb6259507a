package resolver

import (
	"context"
	"errors"
	"net/netip"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/postern/postern/internal/task"
)

const (
	cacheBytes     = 16 << 20
	entryOverhead  = 200 // bytes, for an entry and for each of its records
	maxTTL         = 24 * time.Hour
	maxNegativeTTL = time.Hour // so that a newly published record is soon seen
)

// Client asks recursive resolvers, and keeps their answers for as long as the
// TTLs allow. It holds no socket between lookups and needs no closing.
type Client struct {
	servers []netip.AddrPort
	timeout time.Duration
	now     func() time.Time

	trusted   []netip.AddrPort // the servers whose AD bit counts
	validator *Client          // a client of those alone; nil if they are all or none

	cache   cache
	flights singleflight.Group

	preferred  atomic.Int64              // index of the server that answered last
	lastAnswer atomic.Pointer[time.Time] // when it did; nil once a probe has failed
}

type entry struct {
	answer  Answer
	expires time.Time
}

// cache hides otter's generic type, which would otherwise be compiled again in
// every package that can reach a Client.
type cache interface {
	GetIfPresent(question) (entry, bool)
	Set(question, entry) (entry, bool)
	CleanUp()
	EstimatedSize() int
}

//go:noinline
func newCache() cache {
	return otter.Must(&otter.Options[question, entry]{MaximumWeight: cacheBytes, Weigher: weigh})
}

// NewClient returns a client of one or more servers. One lookup, with all its
// retries, takes at most timeout. Servers on loopback are trusted without being named.
func NewClient(servers []netip.AddrPort, timeout time.Duration, trusted ...netip.Addr) *Client {
	c := &Client{
		servers: servers,
		timeout: timeout,
		now:     time.Now,
		cache:   newCache(),
	}
	c.trust(trusted)
	return c
}

func weigh(q question, e entry) uint32 {
	size := entryOverhead + len(q.name)
	for _, rr := range e.answer.Records {
		size += entryOverhead + dns.Len(rr)
	}
	return uint32(size)
}

// Lookup implements Resolver. Concurrent askers share one query, which runs on
// its own clock, so that one who gives up does not fail the others.
func (c *Client) Lookup(ctx context.Context, name string, qtype uint16) (Answer, error) {
	if c.validator != nil && ctx.Value(validatedKey{}) != nil {
		return c.validator.Lookup(ctx, name, qtype)
	}
	q := question{canonical(name), qtype}
	if answer, ok := c.cached(q); ok {
		return answer, nil
	}
	if !fits(q.name) {
		return Answer{NXDomain: true}, nil
	}
	if ctx.Err() != nil {
		return Answer{}, c.abandoned(ctx, q)
	}
	flight := c.flights.DoChan(strconv.Itoa(int(qtype))+" "+q.name, func() (_ any, err error) {
		defer task.Recover(lookupTask, &err)
		return c.fetch(q)
	})
	select {
	case result := <-flight:
		answer, _ := result.Val.(Answer) // there is none after a panic
		return answer, result.Err
	case <-ctx.Done():
		return Answer{}, c.abandoned(ctx, q)
	}
}

func (c *Client) cached(q question) (Answer, bool) {
	e, ok := c.cache.GetIfPresent(q)
	return e.answer, ok && c.now().Before(e.expires)
}

// abandoned is the error for an asker who stopped waiting. Slow name servers
// can use up a caller's deadline while our resolver is perfectly well.
func (c *Client) abandoned(ctx context.Context, q question) error {
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return &Error{q.name, q.qtype, "timed out", !c.answeredSince(c.now().Add(-c.timeout))}
	}
	return &Error{q.name, q.qtype, "cancelled", true}
}

func (c *Client) answeredSince(t time.Time) bool {
	last := c.lastAnswer.Load()
	return last != nil && last.After(t)
}

// fetch asks the servers and caches the answer. To learn whose fault a failure
// is, it probes them; that starts early, to stay within the one timeout.
func (c *Client) fetch(q question) (Answer, error) {
	if answer, ok := c.cached(q); ok { // another flight has just landed
		return answer, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.timeout)
	defer cancel()
	// A failure may be the domain's or our resolver's, and a probe tells which. It
	// starts while a slow lookup still waits, so that both fit in one timeout.
	working := make(chan bool, 1)
	probe := func() { working <- c.probe(ctx) }
	early := time.AfterFunc(c.timeout/4, task.Guard(lookupTask, probe))
	defer early.Stop()

	start := c.now()
	reply, err := c.ask(ctx, q)
	if err != nil {
		unprobed := early.Stop()
		if unprobed {
			probe()
		}
		ours := !<-working && !c.answeredSince(start.Add(c.timeout/4))
		if ours {
			c.lastAnswer.Store(nil)
		}
		return Answer{}, &Error{q.name, q.qtype, err.Error(), ours}
	}
	answer, ttl := digest(reply, q.qtype)
	answer.Trust = c.trustIn(reply.AuthenticatedData)
	if ttl > 0 {
		c.cache.Set(q, entry{answer, c.now().Add(ttl)})
	}
	return answer, nil
}

// probe asks for the root's name servers, which any working resolver knows.
func (c *Client) probe(ctx context.Context) bool {
	defer task.Recover(lookupTask, nil) // fetch waits for the answer
	_, err := c.ask(ctx, question{"", dns.TypeNS})
	return err == nil
}

// digest picks the asked records out of a reply, and says how long they keep.
func digest(reply *dns.Msg, qtype uint16) (Answer, time.Duration) {
	answer := Answer{NXDomain: reply.Rcode == dns.RcodeNameError}
	ttl := maxTTL
	for _, rr := range reply.Answer {
		ttl = min(ttl, seconds(rr.Header().Ttl))
		if rr.Header().Rrtype == qtype && !answer.NXDomain {
			answer.Records = append(answer.Records, rr)
		}
	}
	if len(answer.Records) > 0 {
		return answer, ttl
	}
	// RFC 2308 §5: a negative answer keeps as long as its SOA says, and not at
	// all without one.
	for _, rr := range reply.Ns {
		if soa, ok := rr.(*dns.SOA); ok {
			return answer, min(ttl, maxNegativeTTL, seconds(soa.Hdr.Ttl), seconds(soa.Minttl))
		}
	}
	return answer, 0
}

// seconds reads a TTL. One with its top bit set counts as zero (RFC 2181 §8).
func seconds(ttl uint32) time.Duration {
	return time.Duration(max(int32(ttl), 0)) * time.Second
}
