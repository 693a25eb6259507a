package replay

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/opener"
)

// past is what happened to one recipient at the time.
type past struct {
	*door.Decision
	// undecided are the rules that its replay has had to take on trust.
	undecided []Undecided
	// throttled says that the limit or greylisting that deferred it was reached again.
	throttled bool
}

// stoppedBy reports whether the rule refused or held the recipient, or would have but for shadow.
func (p *past) stoppedBy(rule string) bool {
	return p.Rule == rule && (p.Reply != "" || p.Action == string(door.Hold)) || inShadow(p.Shadow, rule)
}

func (p *past) names(rule string) bool {
	return p.Rule == rule || slices.Contains(p.Matched, rule) || inShadow(p.Shadow, rule)
}

func (p *past) trust(rule, lacks string) {
	if u := (Undecided{rule, lacks}); !slices.Contains(p.undecided, u) {
		p.undecided = append(p.undecided, u)
	}
}

func inShadow(shadows []door.Shadow, rule string) bool {
	return slices.ContainsFunc(shadows, func(s door.Shadow) bool { return s.Rule == rule })
}

// assumer plays cases, and takes the past's word for rules that the input cannot decide.
type assumer struct {
	player *explain.Player
	// lacks says what the input would need to know a fact, or "" if it does.
	lacks func(door.Reading) string
	// throttles has what each limit and greylist rule lacks.
	throttles map[string]string
	pasts     map[address.Address]*past // of the case being played
}

func newAssumer(s *setup.Setup, world explain.World, lacks func(door.Reading) string) *assumer {
	a := &assumer{lacks: lacks, throttles: map[string]string{}}
	needs := map[config.Action]string{"limit": "the counters at the time", "greylist": "the greylist at the time"}
	for rule, label := range s.Config.Labels(door.BuiltInRules()) {
		if what, ok := needs[rule.Action]; ok {
			a.throttles[label] = what
		}
	}
	world.Store, world.Assume = fullStore{opener.Empty()}, a.assume
	a.player = explain.NewPlayer(s, world)
	return a
}

// play sends c to the recipients of these decisions, and hands each result to compare.
func (a *assumer) play(ctx context.Context, c explain.Case, decisions []*door.Decision, compare func(*past, *explain.Recipient)) {
	if len(decisions) == 0 {
		return
	}
	a.pasts = make(map[address.Address]*past, len(decisions))
	for _, d := range decisions {
		recipient := address.ParseUnquoted(d.Recipient)
		a.pasts[recipient], c.Recipients = &past{Decision: d}, append(c.Recipients, recipient)
	}
	for _, now := range a.player.Play(ctx, c).Recipients {
		compare(a.pasts[now.Recipient], now)
	}
}

func (a *assumer) assume(step door.Step, holds bool) bool {
	then, lacks := a.pasts[step.Recipient], ""
	for _, fact := range step.Facts {
		lacks = a.lacks(fact)
		if fact.Name == "contact" || fact.Name == "sender.contact" {
			lacks = "the contacts at the time"
		}
		if lacks != "" {
			break
		}
	}
	switch counts, throttles := a.throttles[step.Rule]; {
	case throttles && (holds || lacks != ""):
		then.trust(step.Rule, counts)
		then.throttled = then.throttled || then.Rule == step.Rule && then.Reply != ""
		return then.stoppedBy(step.Rule)
	case lacks != "":
		then.trust(step.Rule, lacks)
		return then.names(step.Rule)
	default:
		return holds
	}
}

// fullStore defers all: a limit or greylisting gets this far only if it did so at the time.
type fullStore struct{ state.Store }

func (fullStore) Peek(_ context.Context, _ time.Time, _ state.Counter, limit state.Limit, _ int64) (state.Usage, error) {
	return state.Usage{Used: limit.Max}, nil
}

func (fullStore) PeekDistinct(_ context.Context, _ time.Time, _ state.Counter, limit state.Limit, _ string) (state.Usage, error) {
	return state.Usage{Used: limit.Max}, nil
}
