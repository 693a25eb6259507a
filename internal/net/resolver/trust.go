package resolver

import (
	"context"
	"net/netip"
	"slices"
)

// Trust is what is known of an answer's DNSSEC signatures. Postern checks none
// itself. It reads the AD bit, which anyone on the way from the resolver can set
// (RFC 4035 §4.9.3). A resolver reports a bogus answer as a failure.
type Trust uint8

// Only Secure is proof of anything.
const (
	Insecure Trust = iota // unsigned, or the resolver does not validate
	Hearsay               // validated, says a resolver that we do not trust
	Secure
)

type validatedKey struct{}

// Validated keeps lookups with the returned context to the trusted servers, if
// there are any. Otherwise a forgery that one of those refuses would be asked for
// again from the next server, and come back as an Insecure answer.
func Validated(ctx context.Context) context.Context {
	return context.WithValue(ctx, validatedKey{}, true)
}

// trust makes c believe its servers on loopback, and those at these addresses.
func (c *Client) trust(addrs []netip.Addr) {
	c.trusted = slices.DeleteFunc(slices.Clone(c.servers), func(server netip.AddrPort) bool {
		return !server.Addr().IsLoopback() && !slices.Contains(addrs, server.Addr())
	})
	if len(c.trusted) > 0 && !c.trustsAll() {
		c.validator = NewClient(c.trusted, c.timeout, addrs...)
	}
}

func (c *Client) trustsAll() bool { return len(c.trusted) == len(c.servers) }

func (c *Client) trustIn(authenticated bool) Trust {
	switch {
	case !authenticated:
		return Insecure
	case c.trustsAll():
		return Secure
	}
	return Hearsay
}
