// Package resolver is Postern's one way to the DNS. A Client asks the
// operator's recursive resolvers and caches what they say, a Zone answers from
// a few lines of text, and a Recorder notes what was read through either.
//
// A name that does not exist and a name without records of the asked type are
// answers, not errors. An error always means "try again later", and says whose
// fault that is: mail from a backup MX waits for our own resolver to return,
// but not for a stranger to mend their zone.
//
// Names are plain text, with dots between labels and no escapes, so one that a
// client chose can be passed as it is. A name that the DNS cannot hold does not
// exist, and is never sent.
package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/postern/postern/internal/task"
)

// Resolver answers DNS questions. It is safe for concurrent use.
type Resolver interface {
	Lookup(ctx context.Context, name string, qtype uint16) (Answer, error)
}

// Answer holds the records of the asked type, with CNAMEs already followed.
// They are shared with the cache and must not be changed.
type Answer struct {
	Records  []dns.RR
	NXDomain bool // the name has no records of any type
	Trust    Trust
}

// Owner returns the name that the records are at, which is where any CNAMEs have
// led. It is empty if there are no records.
func (a Answer) Owner() string {
	if len(a.Records) == 0 {
		return ""
	}
	return plainName(a.Records[0].Header().Name)
}

// Error is a lookup that got no answer.
type Error struct {
	Name  string
	Type  uint16
	Cause string
	Ours  bool // our resolver is at fault, rather than the name's own servers
}

func (e *Error) Error() string {
	text := fmt.Sprintf("DNS lookup of %s %s: %s", dns.Type(e.Type), printable(e.Name), e.Cause)
	if e.Ours {
		text += " (our resolver is not working)"
	}
	return text
}

// IsOurs reports whether err is a fault on our side. In doubt it is, since that
// makes mail wait.
func IsOurs(err error) bool {
	if failure, ok := errors.AsType[*Error](err); ok {
		return failure.Ours
	}
	return err != nil
}

// A panic in a lookup is a fault of ours, so that mail waits.
const lookupTask = "asking the DNS"

// TXT returns the text records of name, the strings of each one joined.
func TXT(ctx context.Context, r Resolver, name string) ([]string, error) {
	answer, err := r.Lookup(ctx, name, dns.TypeTXT)
	return collect(answer, func(rr *dns.TXT) string { return unescape(strings.Join(rr.Txt, "")) }), err
}

// A returns the IPv4 addresses of name.
func A(ctx context.Context, r Resolver, name string) ([]netip.Addr, error) {
	answer, err := r.Lookup(ctx, name, dns.TypeA)
	return collect(answer, func(rr *dns.A) netip.Addr {
		ip, _ := netip.AddrFromSlice(rr.A)
		return ip.Unmap()
	}), err
}

// AAAA returns the IPv6 addresses of name.
func AAAA(ctx context.Context, r Resolver, name string) ([]netip.Addr, error) {
	answer, err := r.Lookup(ctx, name, dns.TypeAAAA)
	return collect(answer, func(rr *dns.AAAA) netip.Addr {
		ip, _ := netip.AddrFromSlice(rr.AAAA)
		return ip
	}), err
}

// Addrs returns the addresses of name, IPv4 first, asking for both families
// side by side. It fails only if a lookup failed and the other found nothing.
func Addrs(ctx context.Context, r Resolver, name string) ([]netip.Addr, error) {
	var v6 []netip.Addr
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() { done <- err }()
		defer task.Recover(lookupTask, &err)
		v6, err = AAAA(ctx, r, name)
	}()
	v4, err4 := A(ctx, r, name)
	err6 := <-done
	if all := slices.Concat(v4, v6); len(all) > 0 {
		return all, nil
	}
	return nil, cmp.Or(err4, err6)
}

// AddrsLike returns the addresses of name that are of the same family as ip.
func AddrsLike(ctx context.Context, r Resolver, name string, ip netip.Addr) ([]netip.Addr, error) {
	if ip.Unmap().Is4() {
		return A(ctx, r, name)
	}
	return AAAA(ctx, r, name)
}

// Exchanger is an MX record. Host has no final dot, and is empty in a null MX
// (RFC 7505).
type Exchanger struct {
	Host       string
	Preference uint16
}

// MX returns the mail exchangers of name, the most preferred first.
func MX(ctx context.Context, r Resolver, name string) ([]Exchanger, error) {
	answer, err := r.Lookup(ctx, name, dns.TypeMX)
	return answer.Exchangers(), err
}

// Exchangers returns the MX records in a, the most preferred first.
func (a Answer) Exchangers() []Exchanger {
	hosts := collect(a, func(rr *dns.MX) Exchanger { return Exchanger{plainName(rr.Mx), rr.Preference} })
	slices.SortStableFunc(hosts, func(a, b Exchanger) int { return cmp.Compare(a.Preference, b.Preference) })
	return hosts
}

// PTR returns the names that ip claims, in lower case and unconfirmed.
func PTR(ctx context.Context, r Resolver, ip netip.Addr) ([]string, error) {
	reverse, err := dns.ReverseAddr(ip.WithZone("").String())
	if err != nil {
		return nil, err
	}
	answer, err := r.Lookup(ctx, reverse, dns.TypePTR)
	return collect(answer, func(rr *dns.PTR) string { return plainName(rr.Ptr) }), err
}

func collect[R dns.RR, V any](answer Answer, value func(R) V) []V {
	var values []V
	for _, rr := range answer.Records {
		if typed, ok := rr.(R); ok {
			values = append(values, value(typed))
		}
	}
	return values
}
