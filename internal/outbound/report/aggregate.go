package report

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth/dmarc"
)

const (
	// grace lets the last results of a day reach the store.
	grace = 5 * time.Minute
	// claimTime is how long a run that was killed keeps others from its report.
	claimTime = 10 * time.Minute

	sending, done = "sending", "done"
)

// errBusy says that another run is at work on a report.
var errBusy = errors.New("another run is sending it")

// Options are the flags of postern report dmarc.
type Options struct {
	// DryRun prints the reports, and neither sends nor changes anything.
	DryRun bool
	// Today reports the current day too, as far as it has got. The rest of it
	// makes a report of its own.
	Today bool
}

// Aggregate sends each report that is due, and tells w. It may be run at any
// time and on several hosts at once. After an error, the next run does what is left.
func (s *Settings) Aggregate(ctx context.Context, w io.Writer, o Options) error {
	if !s.config.Aggregate {
		return errors.New("aggregate reports are off: set aggregate = true in [dmarc]")
	}
	r := &run{Settings: s, Options: o, w: w}
	now := s.deps.Now()
	rows, err := loadRows(ctx, s.deps.Store, now)
	faults := []error{err}
	for _, about := range slices.SortedFunc(maps.Keys(rows), func(a, b subject) int { return strings.Compare(a.String(), b.String()) }) {
		if !o.Today && now.Before(about.end().Add(grace)) || ctx.Err() != nil {
			continue
		}
		if err := r.report(ctx, about, rows[about]); err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", about, err))
		}
	}
	if o.DryRun {
		fmt.Fprintf(w, "reports that would be sent: %d\n", r.made)
		return errors.Join(append(faults, ctx.Err())...)
	}
	taken, err := s.deps.Spool.Flush(ctx, now)
	fmt.Fprintf(w, "new reports: %d; messages handed to the MTA: %d\n", r.made, taken)
	if err != nil {
		faults = append(faults, fmt.Errorf("mail stays in the spool, and will be tried again: %w", err))
	}
	return errors.Join(append(faults, ctx.Err())...)
}

type run struct {
	*Settings
	Options
	w    io.Writer
	made int
}

// report sends all that has not been sent about one subject.
func (r *run) report(ctx context.Context, about subject, rows []counted) error {
	editions, err := r.editions(ctx, about, rows)
	if err != nil {
		return err
	}
	var faults []error
	finished := true
	for _, e := range editions {
		a, err := assemble(e, about, rows)
		if err != nil {
			return err
		}
		for _, uri := range aggregateURIs(a.policy) {
			err := r.sendTo(ctx, a, uri)
			finished = finished && err == nil
			if err != nil && !errors.Is(err, errBusy) {
				faults = append(faults, fmt.Errorf("%s: %w", safetext.Reply(uri), err))
			}
		}
	}
	// A day later no more can come in, even from a host whose clock is wrong.
	if now := r.deps.Now(); finished && !r.DryRun && now.After(about.end().Add(day)) {
		for _, reported := range rows {
			if err := r.deps.Store.Delete(ctx, now, rowSpace, reported.key); err != nil {
				return err
			}
		}
	}
	return errors.Join(faults...)
}

// editions returns a subject's editions, with a new one for what none tells yet.
func (r *run) editions(ctx context.Context, about subject, rows []counted) ([]edition, error) {
	for {
		now := r.deps.Now()
		editions, err := loadEditions(ctx, r.deps.Store, now, about)
		next := nextEdition(editions, about, rows, now)
		if err != nil || len(next.Counts) == 0 {
			return editions, err
		}
		policy, _, err := r.deps.Store.Get(ctx, now, policySpace, about.String())
		next.Policy = string(policy)
		if err != nil || r.DryRun {
			return append(editions, next), err
		}
		value, _ := json.Marshal(next) // none of its types can fail
		stored, err := r.deps.Store.PutIfAbsent(ctx, now, editionSpace, editionKey(about, len(editions)+1), value, about.longerTTL(now))
		if stored || err != nil {
			return append(editions, next), err
		}
	}
}

func nextEdition(earlier []edition, about subject, rows []counted, now time.Time) edition {
	next := edition{ID: rand.Text(), Begin: about.day.Unix(), Counts: map[string]int64{}}
	next.End = min(max(now.Unix(), next.Begin), about.end().Unix()-1)
	if len(earlier) > 0 {
		next.Begin = min(earlier[len(earlier)-1].End+1, next.End)
	}
	for _, r := range rows {
		untold := r.count
		for _, e := range earlier {
			untold -= e.Counts[r.digest]
		}
		if untold > 0 {
			next.Counts[r.digest] = untold
		}
	}
	return next
}

func assemble(e edition, about subject, rows []counted) (aggregate, error) {
	policy, ok := dmarc.ParseRecord(e.Policy)
	if !ok {
		return aggregate{}, errors.New("the domain's stored record is missing or damaged")
	}
	a := aggregate{edition: e, about: about, policy: policy}
	for _, r := range rows {
		if count := e.Counts[r.digest]; count > 0 {
			a.rows, a.messages = append(a.rows, r), a.messages+count
		}
	}
	return a, nil
}

func (r *run) sendTo(ctx context.Context, a aggregate, uri string) error {
	// Another run's edition may tell of rows that came after we had read ours.
	if len(a.rows) < len(a.Counts) {
		return errBusy
	}
	return r.once(ctx, a, uri, func() error {
		recipients, err := destinations(ctx, r.deps.Resolver, a.about.domain, uri, aggregateURIs)
		if errors.Is(err, errDeclined) {
			fmt.Fprintf(r.w, "%s: %s: %v\n", a.about, safetext.Reply(uri), err)
			return nil
		}
		for _, to := range recipients {
			if err == nil { // two URIs may come to one address
				err = r.once(ctx, a, "<"+to.String()+">", func() error { return r.spool(a, to) })
			}
		}
		return err
	})
}

func (r *run) spool(a aggregate, to address.Address) error {
	if !r.DryRun {
		if err := r.deps.Spool.Add(r.mail(a, to)); err != nil {
			return err
		}
	}
	r.made++
	fmt.Fprintf(r.w, "%s: to %s, messages: %d\n", a.about, safetext.Line(to.String()), a.messages)
	if r.DryRun {
		fmt.Fprintf(r.w, "%s\n", r.document(a))
	}
	return nil
}

// once does a step of sending a report, unless some run has done it. If a run
// is killed in the middle, the step is done again, and the spool knows its key.
func (r *run) once(ctx context.Context, a aggregate, step string, do func() error) error {
	store, key := r.deps.Store, a.ID+" "+step
	mark, _, err := store.Get(ctx, r.deps.Now(), sentSpace, key)
	if err != nil || string(mark) == done {
		return err
	}
	if r.DryRun {
		return do()
	}
	claimed, err := store.PutIfAbsent(ctx, r.deps.Now(), sentSpace, key, []byte(sending), claimTime)
	if err != nil {
		return err
	}
	if !claimed {
		return errBusy
	}
	err = do()
	ctx, now := context.WithoutCancel(ctx), r.deps.Now()
	if err != nil {
		return errors.Join(err, store.Delete(ctx, now, sentSpace, key))
	}
	return store.Put(ctx, now, sentSpace, key, []byte(done), a.about.longerTTL(now))
}
