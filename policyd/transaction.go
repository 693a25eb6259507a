package policyd

import (
	"context"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// transaction is one message. Its requests may come on several connections, even
// at once, so each is answered between enter and leave.
type transaction struct {
	key  messageKey
	hash uint64 // of key, once it is kept
	// awaitedUntil is how long a drain waits for its next request, in Unix nanoseconds.
	awaitedUntil atomic.Int64

	mu       sync.Mutex
	acl      *acl.Transaction
	envelope door.Envelope
	session  door.Session
	// passed has a recipient as often as it was let pass, as the MTAs count them.
	passed []address.Address
	postfixProgress
	eximProgress
}

func begin(policy *acl.Policy, r *request) *transaction {
	t := &transaction{key: r.messageKey, envelope: r.envelope()}
	t.envelope.Session = &t.session
	t.acl = policy.Begin(&t.envelope)
	return t
}

func (s *service) enter(now time.Time, t *transaction, r *request) {
	t.mu.Lock()
	t.awaitedUntil.Store(math.MaxInt64)
	t.envelope.QueueID = r.queueID
	s.sessions.load(now, t.key.sessionKey, &t.session)
}

func (s *service) leave(now time.Time, t *transaction) {
	s.sessions.save(now, t.key.sessionKey, &t.session)
	t.await()
	t.mu.Unlock()
}

func (t *transaction) recipient(ctx context.Context, a address.Address) door.Verdict {
	verdict := t.acl.Recipient(ctx, a)
	t.notePassed(verdict)
	return verdict
}

func (t *transaction) notePassed(v door.Verdict) {
	if !v.Reply.Refuses() {
		t.passed = append(t.passed, v.Recipient)
	}
}

// keepOnly withdraws the recipients that the MTA refused after we let them pass,
// as it does unknown users. They must use no quota, and shape no one's verdict.
func (t *transaction) keepOnly(ctx context.Context, accepted ...address.Address) {
	if len(t.passed) == 0 {
		return
	}
	kept := make(map[address.Address]bool, len(accepted))
	for _, a := range accepted {
		kept[a] = true
	}
	t.passed = slices.DeleteFunc(t.passed, func(a address.Address) bool {
		if !kept[a] {
			t.acl.Withdraw(ctx, a)
		}
		return !kept[a]
	})
}

func (s *service) warn(t *transaction, text string, attributes ...any) {
	s.log.With("id", t.envelope.ID, "queue_id", t.envelope.QueueID).Warn(text, attributes...)
}

// lostTrack answers a message that began before this daemon did.
func lostTrack() door.Reply {
	return door.Reply{Code: 451, Status: "4.3.0", Text: "The policy service has lost track of this message, try again"}
}

const (
	maxOpen = 20_000
	// openTime is how long a client may take over the data.
	openTime = 2 * time.Hour
	// A finished message is kept only for a request that is sent twice.
	maxFinished  = 128
	finishedTime = 5 * time.Minute
)

// transactions are the messages of one kind of MTA. Finished ones are kept apart,
// so that a flood of short messages cannot push out a slow one.
type transactions struct {
	seed maphash.Seed

	mu             sync.Mutex
	open, finished *recent[uint64, *transaction] // by the hash of their keys
}

func newTransactions() *transactions {
	return &transactions{
		seed:     maphash.MakeSeed(),
		open:     newRecent[uint64, *transaction](maxOpen, openTime),
		finished: newRecent[uint64, *transaction](maxFinished, finishedTime),
	}
}

// find returns the transaction that r belongs to, or else what fresh makes. A
// request with no instance stands alone, and so does one for which keep is false.
func (ts *transactions) find(now time.Time, r *request, keep bool, fresh func() *transaction) *transaction {
	if r.instance == "" {
		return fresh()
	}
	hash := maphash.Comparable(ts.seed, r.messageKey)
	if t := ts.reopen(now, hash); t != nil && t.key == r.messageKey {
		return t
	}
	t := fresh()
	if !keep {
		return t
	}
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if other, found := ts.open.get(now, hash); found && other.key == t.key {
		return other // a request on another connection was quicker
	}
	t.hash = hash
	ts.open.putFor(r.network(), now, hash, t)
	return t
}

func (ts *transactions) reopen(now time.Time, hash uint64) *transaction {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t, found := ts.open.get(now, hash)
	if !found {
		if t, found = ts.finished.get(now, hash); !found {
			return nil
		}
		ts.finished.remove(hash)
	}
	ts.open.putFor(t.key.network(), now, hash, t)
	return t
}

func (ts *transactions) finish(now time.Time, t *transaction) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.open.remove(t.hash) {
		ts.finished.put(now, t.hash, t)
	}
}

const (
	maxSessions = 20_000
	// After sessionTime, the same address and port is taken for a new connection.
	sessionTime = 10 * time.Minute
)

// sessions carries a door.Session from one message of an SMTP connection to the
// next. It has only those in which acl has noted something.
type sessions struct {
	mu   sync.Mutex
	kept *recent[sessionKey, *door.Session]
}

func newSessions() *sessions {
	return &sessions{kept: newRecent[sessionKey, *door.Session](maxSessions, sessionTime)}
}

func (s *sessions) load(now time.Time, key sessionKey, into *door.Session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if kept, found := s.kept.get(now, key); found {
		mergeSession(into, kept)
	}
}

func (s *sessions) save(now time.Time, key sessionKey, session *door.Session) {
	if len(session.Counted) == 0 && session.Splits == 0 || key.clientPort == "" || key.clientPort == "0" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	kept, found := s.kept.get(now, key)
	if !found {
		kept = new(door.Session)
		s.kept.putFor(key.network(), now, key, kept)
	}
	mergeSession(kept, session)
}

func mergeSession(into, from *door.Session) {
	into.Splits = max(into.Splits, from.Splits)
	if into.Counted == nil {
		into.Counted = maps.Clone(from.Counted)
	} else {
		maps.Copy(into.Counted, from.Counted)
	}
}
