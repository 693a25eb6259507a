// Package configured wraps a check in what every [check.NAME] section has: a
// deadline, a size limit, recovery from panics, a result made safe for replies
// and headers, and failing fast while the thing behind it is down. It imports
// no network client, so that acl can import it.
package configured

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/task"
)

// Role says when a check may be asked. The caller applies it.
type Role int

const (
	// Plain checks are asked whenever a rule needs them.
	Plain Role = iota
	// Delegated checks have side effects: they are asked once, at RCPT, and
	// never about mail from an external relay.
	Delegated
	// DNSList checks are not asked about trusted or unknown clients.
	DNSList
)

// ErrUndecided marks the error of a service that works, but has no answer for
// this one mail. Such an error never leads to failing fast.
var ErrUndecided = errors.New("no answer for this mail")

// ErrOversize marks the error of a service whose own size limit is below
// max_size. No retry would cure that, so on_oversize applies.
var ErrOversize = errors.New("message too large to check")

// Memory is implemented by a check that keeps its answers. A fresh one is used
// without running the check, and a stale one when the check fails.
type Memory interface {
	Recall(ctx context.Context, mail *check.Mail) (result check.Result, fresh, found bool)
}

// Observation describes one run, for metrics and the log.
type Observation struct {
	Name     string
	Duration time.Duration
	Hit      bool
	Oversize bool
	Err      error // set even where a stale answer made up for it
}

// Options are the settings that all checks share.
type Options struct {
	Name, Type   string
	Role         Role
	Timeout      time.Duration // 0: only the caller's deadline
	IgnoreErrors bool          // on_error = "ignore"; the caller applies it
	MaxSize      int64         // 0: no limit
	OversizeHits bool          // on_oversize = "hit"
	ReadsLinks   bool          // the caller gives them by WithLinks
	Now          func() time.Time
	Observe      func(Observation)   // may be nil
	Hide         func(string) string // takes secrets out of what the check says; may be nil
}

// Check is a configured check. It is safe for concurrent use.
type Check struct {
	Options
	raw     check.Check
	needs   check.Need
	breaker breaker
}

// Outcome is a check's result. Its Text is one printable line, and its Header
// fields can be written as they are.
type Outcome struct {
	check.Result
	Oversize bool // the message was too large, and was not examined
}

// New wraps raw.
func New(raw check.Check, o Options) *Check {
	return &Check{Options: o, raw: raw, needs: raw.Needs()}
}

// Needs says how much of a mail the check must see.
func (c *Check) Needs() check.Need { return c.needs }

// Run asks the check, and returns by the deadline even if the check does not.
// An error is for the log only: it may name a server.
func (c *Check) Run(ctx context.Context, mail *check.Mail) (Outcome, error) {
	if c.MaxSize > 0 && mail.Size > c.MaxSize {
		return c.oversize(0), nil
	}
	start := c.Now()
	result, fresh, found := c.recall(ctx, mail)
	var err error
	if !fresh {
		var answer check.Result
		answer, err = c.ask(ctx, mail)
		if err == nil {
			result, found = answer, true
		}
	}
	if errors.Is(err, ErrOversize) {
		return c.oversize(c.Now().Sub(start)), nil
	}
	c.observe(Observation{Duration: c.Now().Sub(start), Hit: result.Hit, Err: err})
	if !found {
		return Outcome{}, fmt.Errorf("check %s: %w", c.Name, err)
	}
	return Outcome{Result: result}, nil
}

func (c *Check) oversize(took time.Duration) Outcome {
	c.observe(Observation{Duration: took, Hit: c.OversizeHits, Oversize: true})
	return Outcome{Result: check.Result{Hit: c.OversizeHits, Text: ErrOversize.Error()}, Oversize: true}
}

func (c *Check) recall(ctx context.Context, mail *check.Mail) (result check.Result, fresh, found bool) {
	if memory, ok := c.raw.(Memory); ok {
		return memory.Recall(ctx, mail)
	}
	return check.Result{}, false, false
}

func (c *Check) observe(o Observation) {
	if c.Observe != nil {
		o.Name = c.Name
		c.Observe(o)
	}
}

func (c *Check) ask(ctx context.Context, mail *check.Mail) (check.Result, error) {
	if c.needs == check.Body && mail.Open == nil {
		return check.Result{}, errors.New("it needs the body, which only milterd sees")
	}
	if err := ctx.Err(); err != nil {
		return check.Result{}, err
	}
	if err := c.breaker.admit(ctx, c.Now); err != nil {
		return check.Result{}, err
	}
	result, err := c.withoutSecrets(c.runInTime(ctx, mail))
	if err == nil {
		result, err = clean(result)
	}
	switch {
	case answered(err):
		c.breaker.succeeded()
	case !errors.Is(ctx.Err(), context.Canceled): // a client that hangs up says nothing about the check
		hostname := mail.Hostname
		c.breaker.failed(c.Now(), err, func() bool { return c.works(hostname) })
	}
	return result, err
}

func (c *Check) withoutSecrets(result check.Result, err error) (check.Result, error) {
	if c.Hide == nil {
		return result, err
	}
	result.Text = c.Hide(result.Text)
	if err != nil {
		err = reworded{c.Hide(err.Error()), err}
	}
	return result, err
}

// reworded is an error with another text.
type reworded struct {
	text  string
	cause error
}

func (e reworded) Error() string { return e.text }
func (e reworded) Unwrap() error { return e.cause }

// answered reports whether a run that ended in err shows a working service.
func answered(err error) bool {
	return err == nil || errors.Is(err, ErrUndecided) || errors.Is(err, ErrOversize)
}

// works tries the check on a test mail, on a clock that no client controls.
func (c *Check) works(hostname string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), cmp.Or(c.Timeout, pause))
	defer cancel()
	mail := TestMail(hostname)
	_, err := c.runInTime(WithLinks(ctx, []string{mail.FromDomain}), mail)
	return answered(err)
}

func (c *Check) runInTime(ctx context.Context, mail *check.Mail) (check.Result, error) {
	if c.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.Timeout)
		defer cancel()
	}
	type answer struct {
		result check.Result
		err    error
	}
	done := make(chan answer, 1)
	own := *mail // the caller may reuse its Mail while an abandoned run goes on
	go func() {
		var a answer
		defer func() { done <- a }()
		defer task.Recover("running a check", &a.err)
		a.result, a.err = c.raw.Run(ctx, &own)
	}()
	select {
	case a := <-done:
		if a.err == nil || ctx.Err() == nil {
			return a.result, a.err
		}
	case <-ctx.Done():
	}
	return check.Result{}, fmt.Errorf("no answer in time: %w", ctx.Err())
}
