package source

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// Remote is a Table that a server holds. It connects when it is first asked.
type Remote interface {
	Table
	// LocalDomains is the same table, for a list where a wrong match makes an open
	// relay. A key counts as found only if a made-up domain, asked next, is not.
	LocalDomains() Table
	// Check tries each server, and returns what is wrong with those that fail.
	Check(ctx context.Context) []error
	// Fault says why the last lookup failed, if it did. It does not wait, but has
	// the servers tried again, so that a recovery shows without any mail.
	Fault() error
	// Close ends the connections. Mail that is under way can still ask the table.
	Close()
}

// MadeUpDomain returns a name below top that nobody has. It looks like an ordinary
// one, so that a pattern that is too wide finds it.
func MadeUpDomain(top string) string {
	name := make([]byte, 9)
	for i := range name {
		name[i] = 'a' + rand.N[byte](26)
	}
	return string(name) + "." + top
}

// MatchesAnyDomain is the error of a local_domains table that finds a made-up domain.
type MatchesAnyDomain struct{ Domain string }

func (m MatchesAnyDomain) Error() string {
	return fmt.Sprintf("it finds the made-up domain %s, so in local_domains it would make this an open relay", m.Domain)
}

// recipientPatience leaves a little of two seconds for all else.
const recipientPatience = 1700 * time.Millisecond

// Patience is how much longer one recipient may wait for servers, over all its
// keys and tables. A nil Patience has no end.
type Patience struct{ spent atomic.Int64 }

type patienceKey struct{}

// WithPatience returns a context for the lookups of one recipient.
func WithPatience(ctx context.Context) context.Context {
	return context.WithValue(ctx, patienceKey{}, new(Patience))
}

// PatienceOf returns what WithPatience put in ctx, or nil.
func PatienceOf(ctx context.Context) *Patience {
	p, _ := ctx.Value(patienceKey{}).(*Patience)
	return p
}

// Allow returns as much of wait as is left.
func (p *Patience) Allow(wait time.Duration) time.Duration {
	if p == nil {
		return wait
	}
	return max(0, min(wait, recipientPatience-time.Duration(p.spent.Load())))
}

// Spend notes a wait.
func (p *Patience) Spend(wait time.Duration) {
	if p != nil {
		p.spent.Add(int64(wait))
	}
}
