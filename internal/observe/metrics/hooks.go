package metrics

import (
	"context"
	"errors"
	"time"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/relayd"
	"github.com/postern/postern/internal/policy/door"
)

// The results of a DNS lookup.
const (
	answered      = "answer"
	noData        = "nodata"
	noDomain      = "nxdomain"
	theirFailure  = "domain_failure"
	ourFailure    = "resolver_failure"
	lookupGivenUp = "abandoned"
)

// The results of a reload.
const (
	succeeded = "success"
	failed    = "failure"
)

// startAtZero makes the series that are known beforehand, since increase()
// cannot see the first step of one that is born at 1.
func (m *Metrics) startAtZero() {
	for _, result := range []string{answered, noData, noDomain, theirFailure, ourFailure, lookupGivenUp} {
		m.lookups.WithLabelValues(result)
	}
	for _, daemon := range []string{"policyd", "milterd"} {
		m.faults.WithLabelValues(daemon, "proxy", "defer") // one missing PROXY header is worth an alert
		m.faults.WithLabelValues(daemon, "split_limit", "hold")
	}
	for _, result := range []string{succeeded, failed} {
		m.reloads.WithLabelValues(result)
	}
	for _, status := range []relayd.Status{relayd.Sent, relayd.Deferred, relayd.Bounced} {
		m.deliveries.WithLabelValues(string(status))
	}
}

// Decision counts a verdict. It does not keep d.
func (m *Metrics) Decision(d *door.Decision) {
	m.decisions.WithLabelValues(d.Door, d.Stage, d.Rule, d.Action).Inc()
	if d.Fault {
		m.faults.WithLabelValues(d.Door, d.Rule, d.Action).Inc()
	}
	for _, would := range d.Shadow {
		m.shadows.WithLabelValues(d.Door, d.Stage, would.Rule, would.Action).Inc()
	}
	if d.Relay != "" {
		m.relayed.WithLabelValues(d.Relay, d.Door, d.Stage, d.Action).Inc()
		m.relaySeen.WithLabelValues(d.Relay).Set(float64(d.Time.Unix()))
	}
}

// Latency notes how long a door took to answer at a stage.
func (m *Metrics) Latency(daemon, stage string, took time.Duration) {
	m.latency.WithLabelValues(daemon, stage).Observe(took.Seconds())
}

// Check counts one run of a check.
func (m *Metrics) Check(o configured.Observation) {
	m.checks.WithLabelValues(o.Name, checkResult(o)).Inc()
	m.checkLatency.WithLabelValues(o.Name).Observe(o.Duration.Seconds())
}

func checkResult(o configured.Observation) string {
	switch {
	case o.Err != nil:
		return "error"
	case o.Oversize:
		return "oversize"
	case o.Hit:
		return "hit"
	default:
		return "miss"
	}
}

// Delivery counts one of relayd's attempts.
func (m *Metrics) Delivery(o relayd.Outcome) {
	m.deliveries.WithLabelValues(string(o.Status)).Inc()
}

// Reloaded counts a reload, which failed unless err is nil.
func (m *Metrics) Reloaded(err error) {
	if err != nil {
		m.reloads.WithLabelValues(failed).Inc()
		m.reloadFailed.Set(1)
		return
	}
	m.reloads.WithLabelValues(succeeded).Inc()
	m.reloadFailed.Set(0)
}

// Resolver returns r with its lookups counted and timed.
func (m *Metrics) Resolver(r resolver.Resolver) resolver.Resolver { return countingResolver{r, m} }

type countingResolver struct {
	next    resolver.Resolver
	metrics *Metrics
}

func (r countingResolver) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	start := time.Now()
	answer, err := r.next.Lookup(ctx, name, qtype)
	r.metrics.dnsLatency.Observe(time.Since(start).Seconds())
	r.metrics.lookups.WithLabelValues(lookupResult(ctx, answer, err)).Inc()
	return answer, err
}

func lookupResult(ctx context.Context, answer resolver.Answer, err error) string {
	switch {
	case err != nil && errors.Is(ctx.Err(), context.Canceled): // which says nothing about the DNS
		return lookupGivenUp
	case resolver.IsOurs(err):
		return ourFailure
	case err != nil:
		return theirFailure
	case answer.NXDomain:
		return noDomain
	case len(answer.Records) == 0:
		return noData
	default:
		return answered
	}
}

// Locked counts a new lock.
func (m *Metrics) Locked() { m.locks.Inc() }
