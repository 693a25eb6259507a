package source

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// StatePrefix begins the name of a list in the state store.
const StatePrefix = "state:"

const (
	// restFactor is how many times as long as a reading took must pass before the
	// next, so that a list that changes all the time cannot keep the store busy.
	restFactor = 4
	// maxAge makes up for a writer that died between an entry and the revision.
	maxAge = time.Minute
)

var errNeverWritten = errors.New("the state store has no such list; make it with postern list add")

// StateStore reads the lists of the state store. It is called concurrently.
type StateStore interface {
	// Revision changes when the list is changed. It is "" if that never was.
	Revision(ctx context.Context, now time.Time, name string) (string, error)
	// Members also says when the first of them expires, if any does.
	Members(ctx context.Context, now time.Time, name string) (members []string, firstExpiry time.Time, err error)
}

// State is the type state:NAME.
func State(store StateStore, now func() time.Time) Type {
	return Type{Prefix: StatePrefix, NoTrust: true, New: func(name string, twoColumns bool) (Source, error) {
		switch {
		case name == "":
			return nil, errors.New("state: needs a name after it")
		case twoColumns:
			return nil, fmt.Errorf("%s%s is a list, and has no second column", StatePrefix, name)
		}
		return &stateList{store: store, name: name, now: now}, nil
	}}
}

type stateList struct {
	store StateStore
	name  string
	now   func() time.Time
	background

	mu                sync.Mutex // a fetch may outlast its Poll
	last              *Copy
	revision          string
	rested, goodUntil time.Time
}

func (s *stateList) Name() string { return StatePrefix + s.name }

func (s *stateList) Read(ctx context.Context, _ Mark) (*Copy, error) { return s.fetch(ctx) }

func (s *stateList) Poll(ctx context.Context, _ Mark) (*Copy, error) { return s.await(ctx, s.fetch) }

func (s *stateList) fetch(ctx context.Context) (*Copy, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, began := s.now(), time.Now()
	revision, err := s.store.Revision(ctx, now, s.name)
	if err != nil {
		return nil, Outage{err}
	}
	if s.last != nil && (began.Before(s.rested) || revision == s.revision && now.Before(s.goodUntil)) {
		return s.last, nil
	}
	members, firstExpiry, err := s.store.Members(ctx, now, s.name)
	if err != nil {
		return nil, Outage{err}
	}
	s.last = copyOfRows([][]string{members}, 1)
	if revision == "" && len(members) == 0 {
		s.last.Absent, s.last.Digest = errNeverWritten, ^uint64(0) // unlike a list that was emptied
	}
	s.revision, s.rested, s.goodUntil = revision, time.Now().Add(restFactor*time.Since(began)), now.Add(maxAge)
	if !firstExpiry.IsZero() && firstExpiry.Before(s.goodUntil) {
		s.goodUntil = firstExpiry
	}
	return s.last, nil
}
