package outbound

import (
	"context"
	"slices"
	"time"

	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/dane"
	"github.com/postern/postern/internal/task"
)

const (
	// surveyLimit leaves room for an MTA-STS fetch within the time of one map lookup.
	surveyLimit  = 12 * time.Second
	surveyAtOnce = 8
	smtpPort     = 25
)

// surveyed is an MX host, and what DANE asks of a connection to it.
type surveyed struct {
	name string
	dane.Host
}

// survey is all hosts of a next hop, in their order.
type survey []surveyed

func (p *Policies) survey(ctx context.Context, mx mxSet, port uint16) survey {
	ctx, cancel := context.WithTimeout(ctx, surveyLimit)
	defer cancel()
	s := make(survey, len(mx.hosts))
	task.Each("looking for DANE records", mx.hosts, surveyAtOnce, func(i int, host resolver.Exchanger) {
		s[i] = surveyed{host.Host, dane.Lookup(ctx, p.resolver, host.Host, port)}
	})
	return s
}

// names returns the hosts that are in one of these states.
func (s survey) names(states ...dane.State) (names []string) {
	for _, host := range s {
		if slices.Contains(states, host.State) {
			names = append(names, host.name)
		}
	}
	return names
}

// withTargets adds, for each of names that is a signed alias, where it leads.
func (s survey) withTargets(names []string) []string {
	all := slices.Clone(names)
	for _, host := range s {
		if host.Target != "" && slices.Contains(names, host.name) {
			all = append(all, host.Target)
		}
	}
	return all
}

// failure returns the error of the first host that is in one of these states.
func (s survey) failure(states ...dane.State) error {
	for _, host := range s {
		if slices.Contains(states, host.State) {
			return host.Err
		}
	}
	return nil
}

// deadEnd returns an error if failed lookups leave no host to try.
func (s survey) deadEnd(policy Policy) error {
	if len(s.names(dane.Usable)) > 0 || slices.ContainsFunc(s.names(dane.Absent, dane.Unusable), policy.allows) {
		return nil
	}
	return s.failure(dane.Failed, dane.Unreachable)
}
