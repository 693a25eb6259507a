package record

import (
	"time"

	"github.com/postern/postern/internal/state"
)

const passed = "passed"

// Attempt is one try at delivery under a greylist rule.
type Attempt struct {
	TripletKey, RetriesKey       string
	Delay, RetryWindow, Remember int64

	Standing state.Standing
}

// Apply implements Change.
func (a *Attempt) Apply(tx Tx, now int64) error {
	retries, err := a.retries(tx, now)
	if err != nil {
		return err
	}
	// A client that has come back often enough is a real MTA, and delay would prove nothing.
	if retries >= state.GoodRetries {
		a.answer(state.KnownClient, 0)
		return tx.Put(a.RetriesKey, Entry{decimal(retries), now + a.Remember})
	}
	triplet, err := tx.Get(a.TripletKey)
	switch {
	case err != nil:
		return err
	case !triplet.Live(now):
		a.answer(state.FirstAttempt, a.Delay)
		return tx.Put(a.TripletKey, Entry{decimal(now), now + a.RetryWindow})
	case triplet.Value == passed:
		a.answer(state.KnownTriplet, 0)
		return tx.Put(a.TripletKey, Entry{passed, now + a.Remember})
	}
	first, err := parseNumber(a.TripletKey, triplet.Value)
	if err != nil {
		return err
	}
	// The clock was set back. The delay starts again, rather than last until the clock catches up.
	if first > now+MaxSkew {
		a.answer(state.TooEarly, a.Delay)
		return tx.Put(a.TripletKey, Entry{decimal(now), now + a.RetryWindow})
	}
	if now < first+a.Delay {
		a.answer(state.TooEarly, first+a.Delay-now)
		return nil
	}
	a.answer(state.Retried, 0)
	if err := tx.Put(a.TripletKey, Entry{passed, now + a.Remember}); err != nil {
		return err
	}
	return tx.Put(a.RetriesKey, Entry{decimal(retries + 1), now + a.Remember})
}

func (a *Attempt) retries(tx Tx, now int64) (int64, error) {
	e, err := tx.Get(a.RetriesKey)
	if err != nil || !e.Live(now) {
		return 0, err
	}
	return parseNumber(a.RetriesKey, e.Value)
}

func (a *Attempt) answer(reason state.Reason, wait int64) {
	a.Standing = state.Standing{Reason: reason, Wait: time.Duration(wait) * time.Millisecond}
}
