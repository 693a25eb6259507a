// Package users keeps the people who may use the console. They are in the state
// store, so hosts that share it share them too.
package users

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

const space = "console-users"

// User is stored as JSON, which later releases must go on reading.
type User struct {
	Name string `json:"-"`
	Hash Hash   `json:"password"`
	// Domains are all that the user may see and change. With none, that is the whole site.
	Domains  []string  `json:"domains,omitempty"`
	ReadOnly bool      `json:"read_only,omitempty"`
	Added    time.Time `json:"added"`
}

func validName(name string) bool {
	odd := func(r rune) bool {
		return !unicode.In(r, unicode.L, unicode.M, unicode.N) && !strings.ContainsRune("._@+-", r)
	}
	return name != "" && utf8.RuneCountInString(name) <= 100 && !strings.ContainsFunc(name, odd)
}

// Spell gives a name as it is stored, whatever its letter case.
func Spell(name string) string { return address.Fold(strings.TrimSpace(name)) }

// New checks a name and domains as an operator typed them. The user has no password yet.
func New(name string, domains []string) (User, error) {
	u := User{Name: Spell(name)}
	if !validName(u.Name) {
		return u, fmt.Errorf("%q cannot be a user's name; use up to 100 letters, digits and the characters . _ @ + -", name)
	}
	for _, typed := range domains {
		domain := address.Domain(strings.TrimPrefix(strings.TrimSpace(typed), "@"))
		if !address.ValidDomain(domain) {
			return u, fmt.Errorf("%q is not a domain", typed)
		}
		u.Domains = append(u.Domains, domain)
	}
	slices.Sort(u.Domains)
	u.Domains = slices.Compact(u.Domains)
	return u, nil
}

// SeesAll reports whether the user has the whole site.
func (u User) SeesAll() bool { return len(u.Domains) == 0 }

// Owns reports whether an address, a login or a domain is the user's. A subdomain is
// another domain. So that a counter's value of several words cannot pass by its last
// one, text with a space in it belongs to no domain.
func (u User) Owns(name string) bool {
	domain := name[strings.LastIndexByte(name, '@')+1:]
	return u.SeesAll() || !strings.Contains(name, " ") && slices.Contains(u.Domains, address.Domain(domain))
}

// Directory is safe for concurrent use.
type Directory struct{ Values state.Values }

func parse(name string, stored []byte) (User, error) {
	u := User{Name: name}
	if json.Unmarshal(stored, &u) != nil || u.Hash == "" {
		return User{}, record.Damaged(record.ValueKey(space, name))
	}
	return u, nil
}

// Get finds a user by a name that may be anything.
func (d Directory) Get(ctx context.Context, now time.Time, name string) (u User, found bool, err error) {
	name = Spell(name)
	if !validName(name) {
		return u, false, nil
	}
	stored, found, err := d.Values.Get(ctx, now, space, name)
	if !found {
		return u, false, err
	}
	u, err = parse(name, stored)
	return u, true, err
}

// All lists the users by name.
func (d Directory) All(ctx context.Context, now time.Time) ([]User, error) {
	items, err := d.Values.List(ctx, now, space)
	var all []User
	for _, item := range items {
		u, err := parse(item.Key, item.Value)
		if err != nil {
			return nil, err
		}
		all = append(all, u)
	}
	return all, err
}

// Add stores a user, unless the name is taken.
func (d Directory) Add(ctx context.Context, now time.Time, u User) (added bool, err error) {
	u.Added = now.UTC().Truncate(time.Second)
	stored, err := json.Marshal(u)
	if err != nil {
		return false, err
	}
	return d.Values.PutIfAbsent(ctx, now, space, u.Name, stored, state.Forever)
}

// Remove deletes a user, even one whose entry is damaged.
func (d Directory) Remove(ctx context.Context, now time.Time, name string) (found bool, err error) {
	_, found, err = d.Get(ctx, now, name)
	if !found {
		return false, err
	}
	return true, d.Values.Delete(ctx, now, space, Spell(name))
}
