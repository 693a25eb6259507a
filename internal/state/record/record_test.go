package record

import (
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/state"
)

type memory map[string]Entry

func (m memory) Get(key string) (Entry, error) { return m[key], nil }

func (m memory) Put(key string, e Entry) error {
	m[key] = e
	return nil
}

// The model is a log of every take that stands.
func TestWindowAgainstAnExactLog(t *testing.T) {
	type entry struct{ at, amount int64 }
	rapid.Check(t, func(t *rapid.T) {
		per, limit := rapid.Int64Range(1, 10_000).Draw(t, "per"), rapid.Int64Range(1, 400).Draw(t, "max")
		tx, now := memory{}, int64(1_000_000)
		var log []entry
		usedWithin := func(period int64) (used int64) {
			for _, e := range log {
				if e.at+period > now {
					used += e.amount
				}
			}
			return used
		}
		for range 300 {
			now += rapid.Int64Range(0, per/20+1).Draw(t, "pause")
			take := &Take{Key: "k", Max: limit, Per: per, Amount: rapid.Int64Range(1, 20).Draw(t, "amount")}
			if err := take.Apply(tx, now); err != nil {
				t.Fatal(err)
			}
			if take.Usage.Allowed {
				log = append(log, entry{now, take.Amount})
			} else if usedWithin(per+per/slotsPerWindow)+take.Amount <= limit {
				t.Fatalf("refused %d although there was room", take.Amount)
			}
			if used := usedWithin(per); used > limit {
				t.Fatalf("%d got through in one period", used)
			}
			if len(log) > 0 && rapid.IntRange(0, 4).Draw(t, "give back") == 4 {
				e := &log[rapid.IntRange(0, len(log)-1).Draw(t, "which")]
				if err := (&GiveBack{Key: "k", Amount: e.amount, TakenAt: e.at}).Apply(tx, now); err != nil {
					t.Fatal(err)
				}
				e.amount = 0
			}
		}
	})
}

func TestBusyCounterStaysSmall(t *testing.T) {
	tx := memory{}
	for now := int64(0); now < 3*3_600_000; now += 997 {
		take := &Take{Key: "k", Max: MaxNumber, Per: 3_600_000, Amount: 1 << 30}
		if err := take.Apply(tx, now); err != nil || !take.Usage.Allowed {
			t.Fatal(take.Usage, err)
		}
		if slots := strings.Count(tx["k"].Value, " ") / 3; slots > slotsPerWindow+1 {
			t.Fatalf("%d slots", slots)
		}
	}
}

func FuzzStoredValue(f *testing.F) {
	for _, seed := range []string{"", "passed", "7", "-7", "60000 5 900 10 2", "0 0 900 0 1", "mx1 2 5000 mx2 1 10"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, change := range []Change{
			&Take{Key: "k", Max: 5, Per: 60_000, Amount: 1},
			&GiveBack{Key: "k", Amount: 1, TakenAt: 900},
			&Attempt{TripletKey: "k", RetriesKey: "r", Delay: 1, RetryWindow: 2, Remember: 3},
			&Attempt{TripletKey: "t", RetriesKey: "k", Delay: 1, RetryWindow: 2, Remember: 3},
			&Renew{Holder: "mx1", Keys: []string{"k"}, Counts: []int64{1}, Expires: 2000},
			&Add{Key: "k", Delta: 1, Expires: 2000},
		} {
			before := Entry{Value: value, Expires: 2000}
			tx := memory{"k": before}
			if err := change.Apply(tx, 1000); err != nil && (!errors.Is(err, ErrDamaged) || tx["k"] != before || len(tx) != 1) {
				t.Errorf("%T: %v, leaving %v", change, err, tx)
			}
		}
	})
}

func FuzzCounterKey(f *testing.F) {
	f.Add("a:b%3A", "c:d")
	f.Add("", strings.Repeat("é", 200))
	f.Fuzz(func(t *testing.T, rule, value string) {
		key := CounterKey(state.Counter{Rule: rule, Value: value})
		if back := counterOf(key); back.Rule != rule || CounterKey(back) != key || len(back.Value) > 300 {
			t.Errorf("%q reads back as %q", key, back)
		}
	})
}
