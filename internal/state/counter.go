package state

import (
	"context"
	"time"
)

// Counters are sliding windows. No stretch of time as long as a limit's Per
// ever lets more than its Max through. To keep a counter small, takes that are
// close in time share a date, the latest, so an amount may stay counted for up
// to a sixtieth of Per longer than it must. An amount that is dated in the
// future, because the clock was set back, counts as taken when a Take first meets it.
type Counters interface {
	// Take counts amount, if all of it fits.
	Take(ctx context.Context, now time.Time, c Counter, limit Limit, amount int64) (Usage, error)
	// Peek returns what Take would, and changes nothing.
	Peek(ctx context.Context, now time.Time, c Counter, limit Limit, amount int64) (Usage, error)
	// GiveBack undoes an allowed Take, whose now was takenAt. It does nothing
	// if that take has left the window or been reset.
	GiveBack(ctx context.Context, now time.Time, c Counter, amount int64, takenAt time.Time) error
	// TakeDistinct counts member, unless limit.Max others have been seen in the
	// period. One that is counted already always passes. Nothing is given back.
	TakeDistinct(ctx context.Context, now time.Time, c Counter, limit Limit, member string) (Usage, error)
	// PeekDistinct returns what TakeDistinct would, and changes nothing.
	PeekDistinct(ctx context.Context, now time.Time, c Counter, limit Limit, member string) (Usage, error)
	// Show returns a counter, and false if it holds nothing.
	Show(ctx context.Context, now time.Time, c Counter) (Count, bool, error)
	// Top returns the n counters of a rule, or of all rules if it is "", that
	// have used the largest share of their limits, fullest first.
	Top(ctx context.Context, now time.Time, rule string, n int) ([]Count, error)
	Reset(ctx context.Context, now time.Time, c Counter) error
}

// Counter names what is counted: a rule, and the value of the facts that it
// counts by.
type Counter struct {
	Rule, Value string
}

// Limit allows Max in any period of Per.
type Limit struct {
	Max int64
	Per time.Duration
}

// Usage is the answer to a take.
type Usage struct {
	Allowed bool
	// Used is the total in the window, with the amount if that was allowed.
	Used int64
	// Known says that a distinct member was counted already.
	Known bool
}

// Count is a counter as an operator sees it.
type Count struct {
	Counter
	Limit // as it was at the last take
	Used  int64
	// Eases is when the oldest amount leaves the window, and Clears when the
	// newest does.
	Eases, Clears time.Time
}
