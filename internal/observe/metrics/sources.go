package metrics

import (
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/postern/postern/internal/task"
)

// Sources are asked at each scrape, from any goroutine. The metric of one that
// is nil is left out.
type Sources struct {
	StaleLists      func() []string
	DroppedLogLines func() int64
	DroppedEvents   func() int64
	DroppedHistory  func() int64
	Panics          func() int64
	// WaitingNotices may fail, which leaves its metric out of that scrape.
	WaitingNotices func() (int, error)
}

// sample reports one series' value.
type sample func(value float64, labels ...string)

func (m *Metrics) watch(s Sources) {
	m.sampled("postern_list_stale", "1 for each list that could not be loaded; its last good copy, if any, is in force.",
		prometheus.GaugeValue, s.staleLists, "list")
	m.sampled("postern_log_lines_dropped_total", "Log lines lost because their reader was blocked or failed.",
		prometheus.CounterValue, count(s.DroppedLogLines))
	m.sampled("postern_events_dropped_total", "Events lost because their receiver was slow or down.",
		prometheus.CounterValue, count(s.DroppedEvents))
	m.sampled("postern_history_dropped_total", "Verdicts that the history lacks, because its store was slow, full or down.",
		prometheus.CounterValue, count(s.DroppedHistory))
	m.sampled("postern_panics_total", "Faults in the program that it has survived; the log has their stacks.",
		prometheus.CounterValue, count(s.Panics))
	m.sampled("postern_notices_waiting", "Notices to senders that are in the spool, yet to be handed to the MTA.",
		prometheus.GaugeValue, s.waitingNotices)
}

func (s Sources) staleLists(report sample) {
	if s.StaleLists == nil {
		return
	}
	var names []string
	for _, name := range s.StaleLists() {
		names = append(names, strings.ToValidUTF8(name, "?")) // a path can hold any byte
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		report(1, name)
	}
}

func (s Sources) waitingNotices(report sample) {
	if s.WaitingNotices == nil {
		return
	}
	if n, err := s.WaitingNotices(); err == nil {
		report(float64(n))
	}
}

func count(source func() int64) func(sample) {
	return func(report sample) {
		if source != nil {
			report(float64(source()))
		}
	}
}

func (m *Metrics) sampled(name, help string, kind prometheus.ValueType, read func(sample), labels ...string) {
	register(m, name, sampler{prometheus.NewDesc(name, help, labels, nil), kind, read})
}

// sampler is a prometheus.Collector that keeps nothing itself.
type sampler struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
	read func(sample)
}

func (s sampler) Describe(descs chan<- *prometheus.Desc) { descs <- s.desc }

func (s sampler) Collect(series chan<- prometheus.Metric) {
	defer task.Recover("collecting metrics", nil)
	s.read(func(value float64, labels ...string) {
		series <- prometheus.MustNewConstMetric(s.desc, s.kind, value, labels...)
	})
}
