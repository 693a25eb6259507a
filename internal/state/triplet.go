package state

import (
	"context"
	"time"
)

// GoodRetries is how many triplets a client must retry before it is no longer
// delayed.
const GoodRetries = 5

// Triplets is the memory of greylisting. Package greylist makes the keys.
type Triplets interface {
	// Greylist judges an attempt and records it.
	Greylist(ctx context.Context, now time.Time, t Triplet, periods Periods) (Standing, error)
	// PeekGreylist returns what Greylist would, and changes nothing.
	PeekGreylist(ctx context.Context, now time.Time, t Triplet, periods Periods) (Standing, error)
}

// Triplet is what a retry has in common with the first attempt.
type Triplet struct {
	Client, Sender, Recipient string
}

// Periods are the times of a greylist rule. Delay and RetryWindow run from the
// first attempt, Remember from the latest that passed.
type Periods struct {
	Delay, RetryWindow, Remember time.Duration
}

// Standing is the answer to an attempt.
type Standing struct {
	Reason Reason
	// Wait is what is left of the delay.
	Wait time.Duration
}

// Passes reports whether the attempt is let through.
func (s Standing) Passes() bool {
	switch s.Reason {
	case Retried, KnownTriplet, KnownClient, AllowListed, NoClient:
		return true
	}
	return false
}

// Reason says why an attempt passes or waits, in words fit for a log.
type Reason string

// The first two wait, and the others pass.
const (
	FirstAttempt Reason = "first attempt"
	TooEarly     Reason = "retried too early"
	Retried      Reason = "retried"
	KnownTriplet Reason = "known triplet"
	KnownClient  Reason = "known client"
	AllowListed  Reason = "on the allow list"
	NoClient     Reason = "the client is unknown"
)
