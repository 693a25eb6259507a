package checks

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/task"
)

// linksAtOnce lets the most lookups that a message may need end in five round trips.
const linksAtOnce = 20

// weightiest asks about each name, and scores by the weightiest hit, so that one list
// counts once. It returns that name too.
func (d *dnsbl) weightiest(ctx context.Context, names []string) (result check.Result, listed string, err error) {
	if len(names) == 1 {
		result, err = d.ask(ctx, names[0])
		return result, names[0], err
	}
	results := make([]check.Result, len(names))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(linksAtOnce)
	for i, name := range names {
		group.Go(func() (err error) {
			defer task.Recover("asking a DNS list", &err)
			if ctx.Err() != nil { // a list that has failed is asked no more
				return ctx.Err()
			}
			results[i], err = d.ask(ctx, name)
			return err
		})
	}
	err = group.Wait()
	for i, r := range results {
		if r.Hit && (!result.Hit || math.Abs(r.Score) > math.Abs(result.Score)) {
			result.Hit, result.Score, listed = true, r.Score, names[i]
		}
		result.Symbols = append(result.Symbols, r.Symbols...)
	}
	slices.SortFunc(result.Symbols, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	result.Symbols = slices.Compact(result.Symbols)
	return result, listed, err
}

// bitLists answer in bits, and set the lowest for a resolver that they have blocked.
var bitLists = []string{"surbl.org", "uribl.com"}

// refuses reports whether an answer says that the list will not answer us.
func (d *dnsbl) refuses(answer netip.Addr) bool {
	if answer.As4()[3]&1 != 0 && slices.ContainsFunc(bitLists, func(list string) bool { return strings.HasSuffix("."+d.zone, "."+list) }) {
		return true
	}
	// The same from a mirror under another name, and the DBL's word for a query that it
	// does not take. A few lists use these as answers, which the policy can then name.
	named := slices.ContainsFunc(d.answers, func(p answerPattern) bool { return p.matches(answer) && p.size() == 1 })
	return d.settings.Subject == subjectURLs && !named && slices.Contains([]string{"127.0.0.1", "127.0.0.255", "127.0.1.255"}, answer.String())
}
