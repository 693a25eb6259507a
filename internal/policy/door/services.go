package door

import (
	"context"
	"net/netip"
	"time"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/arc"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/keyring"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/contacts"
	"github.com/postern/postern/internal/state/greylist"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/state/turns"
)

// Services is all that a policy reaches outside itself. The daemons hand it the
// real things, and postern explain stand-ins that change nothing. A policy uses
// only the services that its rules need.
type Services struct {
	Now         func() time.Time
	Resolver    resolver.Resolver
	Counters    state.Counters
	Greylist    *greylist.Greylist
	Turns       *turns.Memory
	Locks       locks.Keeper
	Contacts    contacts.Book
	Connections Connections
	Redis       Redis         // nil without [redis]
	Keys        *keyring.Ring // nil without [[sign]]
	SRS         *srs.Rewriter // nil without [srs]; read when the policy is compiled
	Lists       Lists
	Checks      map[string]*configured.Check
	// Geo has the files of [geo], by their keys there.
	Geo map[string]Geo
	// Settings, if set, are values to use in place of asking their tables.
	Settings map[string]string

	// Notify must have made the notice safe when it returns.
	Notify func(context.Context, Notice) error
	// Submits says that [submit] is set up, and that the relay gate lets its mail out.
	Submits bool
	// Report, if set, is told of each message from outside that was not deferred.
	Report func(context.Context, Authenticated)
	// Locked, if set, is told of each new lock.
	Locked func(context.Context, locks.Lock)
	// Warn, if set, is told of a failure that changes no verdict.
	Warn func(what string, err error)
	// Log, if set, gets each verdict.
	Log func(Decision)
	// Record, if set beside Log, gets each verdict with what the history keeps of it.
	Record func(Decision, Evidence)
	// Trace, if set, gets each rule that is walked.
	Trace func(Step)
	// Timed, if set, is told how long each answer took.
	Timed func(daemon, stage string, took time.Duration)
	// Assume, if set, has the last word on whether a rule applies once its
	// selectors have matched. postern replay uses it where its input lacks the
	// facts, which the step has if Trace is set.
	Assume func(step Step, holds bool) bool
}

// Connections counts each client's open SMTP sessions.
type Connections interface {
	Open(client netip.Addr) (closed func())
	Count(ctx context.Context, now time.Time, client netip.Addr) (int, error)
}

// Redis serves lookup().
type Redis interface {
	Lookup(ctx context.Context, key, field string) (string, error)
}

// Geo gives the country or the AS number of an IP address.
type Geo interface {
	ForKey(ctx context.Context, ip string) (table.Row, error)
}

// Lists serves the action list_add.
type Lists interface {
	// Add keeps the entry for at least ttl, or for good if that is zero.
	Add(ctx context.Context, now time.Time, list, entry string, ttl time.Duration) error
}

// Notice is what a verified sender must be told under mixed = "notify".
type Notice struct {
	Envelope Envelope
	Refused  []Verdict
	Header   message.Header
}

// Authenticated is what DMARC reports are made from.
type Authenticated struct {
	Envelope Envelope // SPF.Query has the original client
	Header   message.Header
	Verdicts []Verdict
	SPF      spf.Result
	DKIM     dkim.Signatures
	DMARC    dmarc.Result
	ARC      arc.Result
}
