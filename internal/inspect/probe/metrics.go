package probe

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/policy/door"
)

const (
	scrapeTimeout = 10 * time.Second
	maxScrape     = 32 << 20
	allInOne      = "serve"
)

// metricsTestimony is the rise of a daemon's counters during one RCPT.
type metricsTestimony struct {
	places        *metrics.Places
	daemon        string
	before, after tally
	err           error
}

func (t *metricsTestimony) close(ctx context.Context) {
	if t.err == nil {
		t.after, t.err = t.read(ctx)
	}
}

func (t *metricsTestimony) count(context.Context) (tally, error) {
	return tally{t.after.verdicts - t.before.verdicts, t.after.refusals - t.before.refusals}, t.err
}

// read asks the daemon where it would be on its own, and then as part of postern serve.
func (t *metricsTestimony) read(ctx context.Context) (tally, error) {
	if t.places == nil {
		return tally{}, errors.New("the policy has no [metrics] section")
	}
	var first error
	for _, process := range []string{t.daemon, allInOne} {
		for _, place := range t.places.For(process).Addresses() {
			text, err := scrape(ctx, place)
			if err == nil {
				count, runs := readMetrics(text, t.daemon)
				if runs {
					return count, nil
				}
				err = errors.New("another program answers")
			}
			if first == nil {
				first = fmt.Errorf("no metrics at %s: %w", place, err)
			}
		}
	}
	return tally{}, first
}

// scrape goes through no proxy, and follows no redirect.
func scrape(ctx context.Context, place listen.Address) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, scrapeTimeout)
	defer cancel()
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, place.Network, place.Name)
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/metrics", nil)
	if err != nil {
		return "", err
	}
	response, err := transport.RoundTrip(request)
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		return "", failed.Err // without the address again
	} else if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return "", errors.New(response.Status)
	}
	text, err := io.ReadAll(io.LimitReader(response.Body, maxScrape))
	return string(text), err
}

var (
	sample = regexp.MustCompile(`(?m)^(postern_decisions_total|postern_build_info)\{(.*)\} (\S+)$`)
	label  = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)
)

// readMetrics also reports whether they are of a process that runs the daemon.
func readMetrics(text, daemon string) (count tally, runs bool) {
	for _, match := range sample.FindAllStringSubmatch(text, -1) {
		labels := map[string]string{}
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			labels[pair[1]] = pair[2]
		}
		value, _ := strconv.ParseFloat(match[3], 64) // what is no number counts for nothing
		if strings.HasSuffix(match[1], "_info") {
			runs = labels["daemon"] == daemon || labels["daemon"] == allInOne
		} else if labels["door"] == daemon && labels["stage"] == string(door.AtRcpt) {
			count.add(labels["action"], int(value))
		}
	}
	return count, runs
}
