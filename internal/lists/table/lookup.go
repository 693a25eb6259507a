package table

import (
	"context"
	"net/netip"

	"github.com/postern/postern/internal/mail/address"
)

// Has reports whether an entry matches a, with its tag or without. Like every
// Has, it fails only if nothing matches and a source could not say.
func (s *Addresses) Has(_ context.Context, a address.Address) (bool, error) {
	err := s.Err()
	return certain(s.Contains(a), err)
}

// Has reports whether an entry matches name, in any spelling.
func (s *Domains) Has(_ context.Context, name string) (bool, error) {
	err := s.Err()
	return certain(s.Contains(name), err)
}

// Has reports whether an entry holds ip.
func (s *Networks) Has(_ context.Context, ip netip.Addr) (bool, error) {
	err := s.Err()
	return certain(s.Contains(ip), err)
}

// Has reports whether login is listed, in any case.
func (s *Logins) Has(_ context.Context, login string) (bool, error) {
	err := s.Err()
	return certain(s.Contains(login), err)
}

// Has reports whether an entry matches value.
func (s *Mixed) Has(_ context.Context, value string) (bool, error) {
	err := s.Err()
	return certain(s.Contains(value), err)
}

func certain(found bool, err error) (bool, error) {
	if found {
		return true, nil
	}
	return false, err
}

// Scope says which entries of an Index or a Map may match.
type Scope form

const (
	// AllEntries is for senders and local recipients.
	AllEntries Scope = 0
	// NamedDomains leaves out "*" and user@, which are not meant for outside recipients.
	NamedDomains = Scope(formsAnyDomain)
)

// Find returns the most specific entry for a. It fails if a source that could
// not say might have changed the answer.
func (x *Index) Find(_ context.Context, a address.Address, scope Scope) (Match, bool, error) {
	if err := x.Err(); err != nil {
		return Match{}, false, err
	}
	match, found := x.lookup(a, form(scope))
	return match, found, nil
}

// Find returns the second column of the most specific entry for a, as Index.Find
// ranks them. The caller must not change the slice.
func (m *Map) Find(_ context.Context, a address.Address, scope Scope) ([]string, bool, error) {
	if err := m.Err(); err != nil {
		return nil, false, err
	}
	targets, found := m.lookup(a, form(scope))
	return targets, found, nil
}
