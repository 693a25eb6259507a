package policyd

import (
	"strconv"
	"testing"
	"time"
)

func TestRecentIsBoundedAndExpires(t *testing.T) {
	start := time.Unix(0, 0)
	r := newRecent[string, int](2, time.Minute)
	for i, key := range []string{"a", "b", "a", "c"} {
		r.put(start.Add(time.Duration(i)*time.Second), key, i)
	}
	for key, want := range map[string]bool{"a": true, "b": false, "c": true} {
		if _, found := r.get(start.Add(time.Minute), key); found != want {
			t.Errorf("%s: found is %v", key, found)
		}
	}
	later := start.Add(time.Hour)
	if _, found := r.get(later, "c"); found {
		t.Error("c has not expired")
	}
	if r.put(later, "d", 0); len(r.entries) != 1 {
		t.Errorf("%d entries are kept, want 1", len(r.entries))
	}
}

func TestFinishedMessagesPushOutNoOpenOne(t *testing.T) {
	ts, now := newTransactions(), time.Unix(0, 0)
	find := func(instance string) *transaction {
		r := &request{messageKey: messageKey{instance: instance}}
		return ts.find(now, r, true, func() *transaction { return &transaction{key: r.messageKey} })
	}
	slow := find("slow")
	for i := range maxOpen + 1 {
		ts.finish(now, find(strconv.Itoa(i)))
	}
	if find("slow") != slow || len(ts.finished.entries) != maxFinished {
		t.Errorf("the open message is gone, or %d finished ones are kept", len(ts.finished.entries))
	}
}
