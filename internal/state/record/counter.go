package record

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/state"
)

// slotsPerWindow bounds a counter's size, whatever its limit.
const slotsPerWindow = 60

// MaxSkew is how far ahead a stored time may be, in milliseconds, before it counts
// as left by a clock that was set back. Callers read the clock before they wait
// for the store, and the clocks of two hosts never quite agree.
const MaxSkew = 2000

// window is a counter's value.
type window struct {
	per, limit int64
	slots      []slot
}

// slot is the sum of the takes made from first to last. All of it stays in the
// window as long as the last one does, so the total is never too low.
type slot struct {
	first, last, amount int64
}

// parseWindow reads "PER LIMIT", and then "LAST SPAN AMOUNT" for each slot.
func parseWindow(key string, e Entry, now int64) (window, error) {
	if !e.Live(now) {
		return window{}, nil
	}
	numbers, ok := parseNumbers(e.Value)
	if !ok || len(numbers)%3 != 2 {
		return window{}, Damaged(key)
	}
	w := window{per: numbers[0], limit: numbers[1], slots: make([]slot, 0, len(numbers)/3+1)}
	for n := range slices.Chunk(numbers[2:], 3) {
		w.slots = append(w.slots, slot{first: n[0] - n[1], last: n[0], amount: n[2]})
	}
	return w, nil
}

func loadWindow(tx Tx, key string, now int64) (window, error) {
	e, err := tx.Get(key)
	if err != nil {
		return window{}, err
	}
	return parseWindow(key, e, now)
}

// redate moves slots from the future to now, and reports whether there were any.
func (w *window) redate(now int64) (moved bool) {
	for i, s := range w.slots {
		if s.last > now+MaxSkew {
			w.slots[i].first, w.slots[i].last, moved = min(s.first, now), now, true
		}
	}
	return moved
}

// slide drops what has left the window, and returns the total of the rest.
func (w *window) slide(now int64) (used int64) {
	w.slots = slices.DeleteFunc(w.slots, func(s slot) bool { return s.amount == 0 || s.last+w.per <= now })
	for _, s := range w.slots {
		used += s.amount
	}
	return used
}

// add looks at every slot, since the clocks of two hosts never quite agree.
func (w *window) add(now, amount int64) {
	width := (w.per + slotsPerWindow - 1) / slotsPerWindow
	for i, s := range w.slots {
		if s.last/width == now/width {
			w.slots[i] = slot{first: min(s.first, now), last: max(s.last, now), amount: s.amount + amount}
			return
		}
	}
	w.slots = append(w.slots, slot{first: now, last: now, amount: amount})
}

func (w *window) entry() Entry {
	if len(w.slots) == 0 {
		return Entry{}
	}
	text := strconv.AppendInt(make([]byte, 0, 32*(len(w.slots)+1)), w.per, 10)
	text = strconv.AppendInt(append(text, ' '), w.limit, 10)
	var expires int64
	for _, s := range w.slots {
		for _, n := range [...]int64{s.last, s.last - s.first, s.amount} {
			text = strconv.AppendInt(append(text, ' '), n, 10)
		}
		expires = max(expires, s.last+w.per)
	}
	return Entry{Value: string(text), Expires: expires}
}

// ParseCount returns the counter that an entry holds. Its Used is 0 if nothing
// is left in its window.
func ParseCount(key string, e Entry, now int64) (state.Count, error) {
	parse := parseWindow
	if strings.HasPrefix(key, distinctPrefix) {
		parse = distinctWindow
	}
	w, err := parse(key, e, now)
	w.redate(now)
	count := state.Count{
		Counter: counterOf(key),
		Limit:   state.Limit{Max: w.limit, Per: time.Duration(w.per) * time.Millisecond},
		Used:    w.slide(now),
	}
	if len(w.slots) > 0 {
		oldest, newest := w.slots[0].last, w.slots[0].last
		for _, s := range w.slots {
			oldest, newest = min(oldest, s.last), max(newest, s.last)
		}
		count.Eases, count.Clears = time.UnixMilli(oldest+w.per), time.UnixMilli(newest+w.per)
	}
	return count, err
}

// Take counts Amount if the total of the last Per stays within Max.
type Take struct {
	Key              string
	Max, Per, Amount int64

	Usage state.Usage
}

// Apply implements Change.
func (t *Take) Apply(tx Tx, now int64) error {
	w, err := loadWindow(tx, t.Key, now)
	if err != nil {
		return err
	}
	w.per, w.limit = t.Per, t.Max
	redated := w.redate(now)
	used := w.slide(now)
	// Written as a difference, since a huge Amount could overflow a sum.
	t.Usage = state.Usage{Allowed: t.Amount <= t.Max-used, Used: used}
	if t.Usage.Allowed && t.Amount > 0 {
		t.Usage.Used += t.Amount
		w.add(now, t.Amount)
	} else if !redated { // new dates must be stored, or the slots would never age
		return nil
	}
	return tx.Put(t.Key, w.entry())
}

// GiveBack removes Amount from the slot that was filled at TakenAt.
type GiveBack struct {
	Key             string
	Amount, TakenAt int64
}

// Apply implements Change.
func (g *GiveBack) Apply(tx Tx, now int64) error {
	w, err := loadWindow(tx, g.Key, now)
	if err != nil {
		return err
	}
	for i, s := range w.slots {
		if s.first <= g.TakenAt && g.TakenAt <= s.last {
			w.slots[i].amount = max(s.amount-g.Amount, 0)
			w.slide(now)
			return tx.Put(g.Key, w.entry())
		}
	}
	return nil
}
