// Package mailauth holds what the ways of authenticating mail have in common.
// Each way has a package below this one: spf asks whether the client may use the
// sender's domain, dkim which domains signed the message, dmarc whether either
// speaks for the From address, and arc what forwarders saw before they changed
// it. Package authres writes their results into a header.
//
// All are plain functions of a resolver and their inputs, and none returns an
// error: whatever goes wrong is a result with a reason.
package mailauth

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/task"
)

// Result is a method's verdict, spelt as in RFC 8601 §2.7.
type Result string

const (
	None      Result = "none"      // there is nothing to check
	Pass      Result = "pass"      // authenticated
	Fail      Result = "fail"      // checked, and not authentic
	SoftFail  Result = "softfail"  // SPF: probably not authorised
	Neutral   Result = "neutral"   // SPF: the domain does not say
	Policy    Result = "policy"    // DKIM: signed in a way that proves too little
	TempError Result = "temperror" // unknown for now
	PermError Result = "permerror" // a record, signature or header is malformed
)

// Outcome is a result and the reason for it.
type Outcome struct {
	Result Result
	Reason string // one short line of printable ASCII
	Ours   bool   // a TempError is our fault, rather than that of the sender's DNS
}

// Because gives r its reason, which may hold text from anyone.
func (r Result) Because(format string, args ...any) Outcome {
	return Outcome{Result: r, Reason: safetext.Reply(fmt.Sprintf(format, args...))}
}

// Temporary is the outcome of a lookup or a read that failed.
func Temporary(err error) Outcome {
	outcome := TempError.Because("%v", err)
	outcome.Ours = resolver.IsOurs(err)
	return outcome
}

// SideBySide calls f on each item at once, so that their lookups overlap, and
// returns the results in order. The caller bounds the number of items. A panic in
// f is carried to the caller, where it can end one connection and not the process.
func SideBySide[T, R any](items []T, f func(T) R) []R {
	if len(items) == 1 { // the usual case needs no goroutine
		return []R{f(items[0])}
	}
	results := make([]R, len(items))
	task.Each("authenticating a message", items, 0, func(i int, item T) { results[i] = f(item) })
	return results
}

// Within reports whether name is domain or a subdomain of it. Both must be in
// canonical spelling.
func Within(name, domain string) bool {
	rest, ok := strings.CutSuffix(name, domain)
	return ok && (rest == "" || strings.HasSuffix(rest, "."))
}
