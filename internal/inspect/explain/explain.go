// Package explain plays a client against a policy, and tells what came of it.
//
// It is a door without a socket: it shows acl what the chosen door would, at
// the same moments, and sends split recipients again as a client would. So its
// verdicts are the daemons' own. Only the services differ: stand-ins read the
// counters, greylisting and Redis as they are, and change none of them.
package explain

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/turns"
)

// Case is what a client does.
type Case struct {
	// Door is who asks. door.Postfix goes on to the milter where that is wired.
	Door       door.Kind
	Peer       door.Peer
	Sender     address.Address
	Recipients []address.Address
	// Message is nil if it is not known. Recipients whose rules need it are then Undecided.
	Message *message.Message
	// Size, if not 0, stands for the message's own.
	Size int64
	// Time, if set, is what rules read in place of the clock.
	Time time.Time

	// The paths as they were typed, for SetSender and AddRecipient.
	senderPath     address.Path
	recipientPaths map[address.Address]address.Path
}

// World is what the policy finds outside itself. The zero World is the real one.
type World struct {
	Now      func() time.Time
	Resolver resolver.Resolver
	Store    state.Store
	Redis    door.Redis
	Geo      map[string]door.Geo
	// Checks are results to use in place of asking those checks.
	Checks map[string]check.Result
	// Settings are values to use in place of asking their tables.
	Settings map[string]string
	// Assume is that of door.Services.
	Assume func(step door.Step, holds bool) bool
}

// Player plays one case at a time.
type Player struct {
	setup    *setup.Setup
	standIns door.Services
	world    World
	// current is read by lookups, which may outlive the case that they were for.
	current atomic.Pointer[play]
}

// NewPlayer prepares the stand-ins for a policy.
func NewPlayer(s *setup.Setup, world World) *Player {
	p := &Player{setup: s, world: world.orReal(s)}
	p.standIns = p.services()
	return p
}

// Play plays one case in the real world.
func Play(ctx context.Context, s *setup.Setup, c Case) *Result {
	return NewPlayer(s, World{}).Play(ctx, c)
}

// Play sends the message until each recipient has had its answer.
func (p *Player) Play(ctx context.Context, c Case) *Result {
	services := p.standIns
	services.Turns = turns.New(nil) // each case is a sender's first attempt
	current := &play{
		policy: p.setup.Policy.With(services),
		Player: p,
		Result: &Result{Case: c},
		dns:    resolver.NewRecorder(p.world.Resolver),
		taken:  map[state.Counter]int64{},
		byName: map[address.Address]*Recipient{},
	}
	p.current.Store(current)
	for _, a := range c.Recipients {
		if path, typed := c.recipientPaths[a]; typed && !path.Ambiguous && a.NeedsDomain() {
			a = current.policy.Begin(&door.Envelope{Door: c.Door, Peer: c.Peer, Sender: c.Sender}).Mailbox(a)
		}
		if current.byName[a] == nil {
			current.byName[a] = &Recipient{Verdict: door.Verdict{Recipient: a}}
			current.Recipients = append(current.Recipients, current.byName[a])
		}
	}
	// acl bounds the attempts that a recipient needs, so this ends.
	for pending := slices.Clone(current.Recipients); len(pending) > 0; {
		pending = current.transact(ctx, pending)
	}
	current.DNS = current.dns.Lines()
	current.noteWhatWasNotAsked()
	return current.Result
}
