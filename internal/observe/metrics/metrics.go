// Package metrics counts what one process does, and serves the counts to
// Prometheus beside two health checks.
//
// The daemon makes one Metrics, which outlasts every reload, and calls its hooks
// as things happen. What another package keeps already is read from Sources at
// each scrape. Every label value is a constant or a name from the policy file,
// so no client can add a series. The names are a promise: add to them, and never
// change one.
package metrics

import (
	"runtime"
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

// Metrics is safe for concurrent use.
type Metrics struct {
	registry *prometheus.Registry
	names    []string
	ready    atomic.Bool

	decisions, faults, shadows *prometheus.CounterVec
	latency                    *prometheus.HistogramVec
	relayed                    *prometheus.CounterVec
	relaySeen                  *prometheus.GaugeVec

	checks       *prometheus.CounterVec
	checkLatency *prometheus.HistogramVec
	lookups      *prometheus.CounterVec
	dnsLatency   prometheus.Observer
	deliveries   *prometheus.CounterVec

	locks prometheus.Counter

	reloads      *prometheus.CounterVec
	reloadFailed prometheus.Gauge
}

// buckets, in seconds, reach from a list lookup to a scanner's timeout.
var buckets = []float64{.0001, .00025, .001, .0025, .01, .025, .1, .25, 1, 2.5, 10, 30}

// New returns the metrics of a process. Its daemon is "policyd", "milterd",
// "relayd" or "serve".
func New(daemon, version string, sources Sources) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.gauge("postern_build_info", "Always 1; the labels say what is running.", "daemon", "version", "goversion").
		WithLabelValues(daemon, version, runtime.Version()).Set(1)

	m.decisions = m.counter("postern_decisions_total", "Verdicts, one for each recipient at each stage.", "door", "stage", "rule", "action")
	m.faults = m.counter("postern_faults_total", "Verdicts that were reached although something failed.", "door", "rule", "action")
	m.shadows = m.counter("postern_shadow_decisions_total", "What rules in shadow mode would have done.", "door", "stage", "rule", "action")
	m.latency = m.histogram("postern_decision_duration_seconds", "How long an MTA waited for an answer.", "door", "stage")
	m.relayed = m.counter("postern_external_relay_decisions_total", "Verdicts on mail from an external relay.", "relay", "door", "stage", "action")
	m.relaySeen = m.gauge("postern_external_relay_last_seen_timestamp_seconds", "When an external relay last offered mail.", "relay")

	m.checks = m.counter("postern_checks_total", "Runs of a check.", "check", "result")
	m.checkLatency = m.histogram("postern_check_duration_seconds", "How long a check took.", "check")
	m.lookups = m.counter("postern_dns_lookups_total", "DNS lookups, those answered from the cache included.", "result")
	m.dnsLatency = m.histogram("postern_dns_lookup_duration_seconds", "How long a DNS lookup took.").WithLabelValues()
	m.deliveries = m.counter("postern_deliveries_total", "relayd's attempts, one for each recipient.", "status")

	m.locks = m.counter("postern_locks_total", "Locks that a limit has set.").WithLabelValues()

	m.reloads = m.counter("postern_reloads_total", "Attempts to read the policy file again.", "result")
	m.reloadFailed = m.gauge("postern_last_reload_failed", "1 while an older policy is in force than the file holds.").WithLabelValues()

	m.watch(sources)
	m.startAtZero()
	return m
}

// Names returns the name of every metric that begins with postern_, sorted.
func Names() []string {
	return slices.Sorted(slices.Values(New("", "", Sources{}).names))
}

func (m *Metrics) counter(name, help string, labels ...string) *prometheus.CounterVec {
	return register(m, name, prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels))
}

func (m *Metrics) gauge(name, help string, labels ...string) *prometheus.GaugeVec {
	return register(m, name, prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels))
}

func (m *Metrics) histogram(name, help string, labels ...string) *prometheus.HistogramVec {
	return register(m, name, prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels))
}

func register[C prometheus.Collector](m *Metrics, name string, c C) C {
	m.names = append(m.names, name)
	m.registry.MustRegister(c)
	return c
}
