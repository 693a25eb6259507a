// Package release uses each name that the last release exports, as another module
// can. Add to it at each release, and never take anything out.
package release

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/netip"

	"github.com/postern/postern"
	"github.com/postern/postern/acl"
	"github.com/postern/postern/check"
	"github.com/postern/postern/milter"
	"github.com/postern/postern/policyd"
)

var _ func(...check.Type) = postern.Main

var (
	text  string
	texts []string
	flag  bool
)

// A method that is added to check.Check would break this type.
type plugin struct{}

func (plugin) Needs() check.Need                                      { return check.Envelope }
func (plugin) Run(context.Context, *check.Mail) (check.Result, error) { return check.Result{}, nil }

var (
	_ = check.Type{Name: text, New: func(func(any) error) (check.Check, error) { return plugin{}, nil }}
	_ = []any{check.Check.Needs, check.Check.Run}
	_ = [4]check.Need{check.Envelope: 0, check.Recipient: 1, check.Header: 2, check.Body: 3}
	_ = check.Mail{
		ID: text, Hostname: text, Relayed: flag, Sender: text, Recipient: text, Recipients: texts,
		QueueID: text, Size: int64(0), FromDomain: text,
		Client: check.Client{IP: netip.Addr{}, Name: text, Helo: text, Login: text, TLS: flag},
		Header: []check.Field{{Name: text, Value: text}},
		Open:   func() io.Reader { return nil },
	}
	_ = check.Result{Hit: flag, Score: float64(0), Text: text, Symbols: texts, Action: text, Header: []check.Field{}}
)

func _(policy func() *acl.Policy, log *slog.Logger) []func(context.Context, net.Listener) error {
	return []func(context.Context, net.Listener) error{
		(&policyd.Server{Policy: policy, Log: log}).Serve,
		(&milter.Server{Policy: policy, Log: log, Local: flag}).Serve,
	}
}

// Another module cannot name the types that acl takes, but can have them inferred.
func call[A, R any](f func(A) R) R                 { return f(*new(A)) }
func ask[A, R any](f func(context.Context, A) R) R { return f(context.TODO(), *new(A)) }
func tell[A any](f func(context.Context, A))       { f(context.TODO(), *new(A)) }

func compile[A, B, C, D any](f func(*A, *B, C, *D, *D) *acl.Policy) *acl.Policy {
	return f(nil, nil, *new(C), nil, nil)
}

func _() {
	var policy *acl.Policy = call(compile(acl.Compile).With)
	var _ func() = call(policy.Connect)
	flag = call(policy.DeniesRelay) || policy.MilterWired() || policy.Wants().Body

	var transaction *acl.Transaction = policy.Begin(nil)
	text = ask(transaction.Recipient).Rule
	text = ask(transaction.Message).Reply.String()
	tell(transaction.Withdraw)
	transaction.Abort(context.TODO())
}
