// Package srs is the Sender Rewriting Scheme, in the form that postsrsd has.
//
// A forwarded message fails SPF, since its sender's domain does not list the
// forwarder. So the forwarder wraps the sender in an address of its own:
//
//	ann@example.net  becomes  SRS0=HASH=TT=example.net=ann@srs.example.org
//
// and unwraps it when a bounce comes back. TT is the day, and HASH is an HMAC,
// without which anyone could relay through such addresses. A second forwarder
// does not wrap the whole again, but notes only the first:
//
//	SRS1=HASH=srs.example.org==HASH=TT=example.net=ann@second.example
//
// Some servers change the case of an address, so nothing here depends on it.
package srs

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
)

const (
	firstHop, laterHop = "SRS0", "SRS1"
	// separators may follow those tags. We write the first, which also parts the fields.
	separators = "=+-"

	hashLength = 4
	// A day is written as two digits of base 32, and so comes round every 1,024 days.
	dayDigits = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	dayCycle  = len(dayDigits) * len(dayDigits)
	maxDays   = 21
)

// The reasons why an address cannot be wrapped or unwrapped.
var (
	ErrUnfit     = errors.New("a bounce could not be passed on to this address safely")
	ErrTooLong   = errors.New("the SRS address would be too long")
	ErrMalformed = errors.New("the SRS address is malformed")
	ErrForged    = errors.New("the SRS address has a hash that none of the secrets gives")
	ErrExpired   = errors.New("the SRS address is more than 21 days old")
)

// Rewriter wraps and unwraps addresses for one domain. It is safe for concurrent use.
type Rewriter struct {
	Domain  string
	secrets *secretFile
}

// Tagged reports whether a looks like an SRS address, of any domain.
func Tagged(a address.Address) bool {
	_, _, tagged := cutTag(a.Local)
	return tagged
}

// Owns reports whether a claims to be one of our SRS addresses. A nil Rewriter has none.
func (r *Rewriter) Owns(a address.Address) bool { return r != nil && a.Domain == r.Domain && Tagged(a) }

// cutTag leaves the separator at the start of rest.
func cutTag(local string) (tag, rest string, tagged bool) {
	const n = len(firstHop)
	if len(local) <= n || !startsWithSeparator(local[n:]) {
		return "", "", false
	}
	for _, tag := range []string{firstHop, laterHop} {
		if strings.EqualFold(local[:n], tag) {
			return tag, local[n:], true
		}
	}
	return "", "", false
}

func startsWithSeparator(text string) bool { return strings.IndexAny(text, separators) == 0 }

// Forward wraps a sender. It gives only addresses that Reverse will take.
func (r *Rewriter) Forward(sender address.Address, now time.Time) (address.Address, error) {
	if !isSafe(sender) {
		return address.Address{}, ErrUnfit
	}
	tag, fields := laterHop, []string(nil)
	switch had, rest, _ := cutTag(sender.Local); had {
	case firstHop:
		fields = []string{sender.Domain, rest}
	case laterHop:
		if earlier := strings.SplitN(rest[1:], "=", 3); len(earlier) == 3 && isSafe(firstForwarder(earlier[1], earlier[2])) {
			fields = earlier[1:]
		}
	}
	if fields == nil {
		tag, fields = firstHop, []string{spellDay(now), sender.Domain, sender.Local}
	}
	hash := digest(r.secrets.current()[0], fields)[:hashLength]
	wrapped := address.Address{Local: tag + "=" + hash + "=" + strings.Join(fields, "="), Domain: r.Domain}
	if !wrapped.Valid() {
		return address.Address{}, ErrTooLong
	}
	return wrapped, nil
}

// Reverse gives the address that a bounce to one of ours goes on to.
func (r *Rewriter) Reverse(a address.Address, now time.Time) (address.Address, error) {
	if !r.Owns(a) {
		return address.Address{}, ErrMalformed
	}
	tag, rest, _ := cutTag(a.Local)
	var fields []string
	var inner address.Address
	if tag == firstHop {
		fields = strings.SplitN(rest[1:], "=", 4)
		if len(fields) == 4 && len(fields[1]) == 2 {
			inner = address.Address{Local: fields[3], Domain: address.Domain(fields[2])}
		}
	} else if fields = strings.SplitN(rest[1:], "=", 3); len(fields) == 3 {
		inner = firstForwarder(fields[1], fields[2])
	}
	switch {
	case !isSafe(inner):
		return address.Address{}, ErrMalformed
	case !r.verifies(fields[0], fields[1:]):
		return address.Address{}, ErrForged
	case tag == firstHop && !isCurrent(fields[1], now): // SRS1 has only the first forwarder's day, in a form of its choice
		return address.Address{}, ErrExpired
	case r.Owns(inner): // we were the first forwarder too
		return r.Reverse(inner, now)
	}
	return inner, nil
}

// firstForwarder is the SRS0 address in an SRS1 address. It is null unless rest
// starts as it must, or the hash of an SRS0 address would serve here for ever.
func firstForwarder(domain, rest string) address.Address {
	if !startsWithSeparator(rest) {
		return address.Address{}
	}
	return address.Address{Local: firstHop + rest, Domain: address.Domain(domain)}
}

// isSafe reports whether every MTA takes a for one mailbox in the domain that it
// names, and not for a route, a program or a file. Any stranger can have a sender
// of their choice wrapped, so a good hash does not show that.
func isSafe(a address.Address) bool {
	return a.Valid() && !a.Routes() && address.ValidDomain(a.Domain) && strings.Contains(a.Domain, ".") &&
		!strings.ContainsAny(a.Local, `"\:<>`) && !strings.ContainsAny(a.Local[:1], "|/ ")
}

var fromBase64URL = strings.NewReplacer("-", "+", "_", "/")

// verifies also takes a longer hash, which postsrsd can be set to write.
func (r *Rewriter) verifies(hash string, fields []string) bool {
	given := lowerASCII(fromBase64URL.Replace(hash))
	for _, secret := range r.secrets.current() {
		want := lowerASCII(digest(secret, fields))
		if hashLength <= len(given) && len(given) <= len(want) && hmac.Equal(given, want[:len(given)]) {
			return true
		}
	}
	return false
}

func digest(secret string, fields []string) string {
	mac := hmac.New(sha1.New, []byte(secret))
	mac.Write(lowerASCII(strings.Join(fields, "")))
	return base64.RawStdEncoding.EncodeToString(mac.Sum(nil))
}

// lowerASCII leaves other letters alone, as postsrsd does.
func lowerASCII(text string) []byte {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return lower
}

func spellDay(t time.Time) string {
	day := int(uint64(t.Unix()/(24*60*60)) % uint64(dayCycle))
	return string([]byte{dayDigits[day/len(dayDigits)], dayDigits[day%len(dayDigits)]})
}

func isCurrent(day string, now time.Time) bool {
	for age := range maxDays + 1 {
		if strings.EqualFold(day, spellDay(now.UTC().AddDate(0, 0, -age))) {
			return true
		}
	}
	return false
}
