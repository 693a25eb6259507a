package resolver

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// Recorder is a Resolver that notes what is read through it, so that a verdict
// can be explained.
type Recorder struct {
	inner Resolver

	mu    sync.Mutex
	lines []string
}

// NewRecorder records the lookups that it passes on to r.
func NewRecorder(r Resolver) *Recorder {
	return &Recorder{inner: r}
}

// Lookup implements Resolver.
func (r *Recorder) Lookup(ctx context.Context, name string, qtype uint16) (Answer, error) {
	answer, err := r.inner.Lookup(ctx, name, qtype)
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, data := range describe(answer, err) {
		line := secretOf(ctx).Hide(printable(canonical(name)) + " " + dns.Type(qtype).String() + " " + data)
		if !slices.Contains(r.lines, line) {
			r.lines = append(r.lines, line)
		}
	}
	return answer, err
}

// Lines returns each record read so far, once, as printable ASCII in the form
// that a Zone takes. A lookup that found none has the reason in parentheses.
func (r *Recorder) Lines() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.lines)
}

func describe(answer Answer, err error) []string {
	switch {
	case err != nil:
		return []string{"(" + err.Error() + ")"}
	case answer.NXDomain:
		return []string{"(no such name)"}
	case len(answer.Records) == 0:
		return []string{"(no records)"}
	}
	return collect(answer, func(rr dns.RR) string { return strings.TrimPrefix(rr.String(), rr.Header().String()) })
}
