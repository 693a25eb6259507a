// Package received finds the original client of mail that came through a
// trusted relay. Each server puts a Received field on top, naming the host that
// handed it the message. So the top field is the relay's own word, and the one
// below is to be believed only if the top one names another trusted host; from
// the first stranger down, anything may be forged.
//
// Even a true field quotes the client: its HELO, its ident, its envelope. MTAs
// order these differently, and some copy them unchecked. Where a field could be
// read in two ways, the client is unknown.
//
// The caller checks that the peer is a relay, and removes the local MTA's own
// field if the header has one.
package received

import (
	"errors"
	"net/netip"
	"regexp"
	"slices"

	"github.com/postern/postern/internal/mail/message"
)

const maxHops = 100

// ErrTooManyHops is the error for a message that is looping, or made to waste
// our time (RFC 5321 section 6.3).
var ErrTooManyHops = errors.New("the message has more than 100 Received headers")

// Hop is a host that handed the message on. The zero Hop is an unknown one.
type Hop struct {
	IP   netip.Addr
	Name string // only if the receiver confirmed it in forward DNS; canonical
	Helo string // the client's own claim
	TLS  bool
}

// Origin returns the first hop from the top that is neither inside nor from a
// relay to itself, as through a content filter. The client is unknown if the
// fields run out, or one on the way has no readable address: that may be mail
// submitted on the relay itself, with forged fields below.
func Origin(h message.Header, inside func(Hop) bool) (Hop, error) {
	fields := h.All("Received")
	if len(fields) > maxHops {
		return Hop{}, ErrTooManyHops
	}
	for _, f := range slices.DeleteFunc(fields, isQmailStamp) {
		hop := Parse(f.Value)
		if !hop.IP.IsValid() || !inside(hop) && !isLocalhost(hop.IP) {
			return hop, nil
		}
	}
	return Hop{}, nil
}

// Nth returns hop n, the top one being 1, or the next below it that is not from a
// relay to itself. It is unknown where Origin's would be.
func Nth(h message.Header, n int) (Hop, error) {
	if n < 1 {
		return Hop{}, nil
	}
	return Origin(h, func(Hop) bool {
		n--
		return n > 0
	})
}

// isLocalhost leaves out the rest of 127.0.0.0/8, from which proxies and tunnels
// pass on strangers' connections.
func isLocalhost(ip netip.Addr) bool {
	return ip == netip.AddrFrom4([4]byte{127, 0, 0, 1}) || ip == netip.IPv6Loopback()
}

var qmailStamp = regexp.MustCompile(`^\(qmail \d+ invoked from network\);`)

// isQmailStamp reports whether f is no hop, but the line that qmail's queue puts
// above its SMTP server's field. Local mail says "invoked by", and ends a walk.
func isQmailStamp(f message.Field) bool {
	return qmailStamp.MatchString(f.Unfolded())
}
