// Package keycheck compares the DKIM keys of a policy with their DNS records.
package keycheck

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/keyring"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/task"
)

// sideBySide is how many domains are checked at once.
const sideBySide = 16

// Report is what was found.
type Report struct {
	keys  []door.SigningKey // Err is what is wrong with the key or its record
	notes []string
}

// Run checks the keys of these domains, or else of all that can be found.
func Run(ctx context.Context, s *setup.Setup, domains []string) *Report {
	r, asked := new(Report), len(domains) > 0
	if !asked {
		domains = r.findDomains(s)
	}
	found := make([][]door.SigningKey, len(domains))
	task.Each("checking a key", domains, sideBySide, func(i int, domain string) {
		found[i] = checkDomain(ctx, s, address.Domain(domain), asked)
	})
	r.keys = slices.Concat(found...)
	return r
}

// findDomains gives the domains that the policy names, and those that have a key file.
func (r *Report) findDomains(s *setup.Setup) []string {
	var domains []string
	for _, entry := range s.Config.Sign {
		var list tomlfile.List
		for _, item := range entry.Domain {
			if item.Text == config.EachLocalDomain {
				list = append(list, s.Config.LocalDomains...)
			} else {
				list = append(list, item)
			}
		}
		names, all := s.Lists.Domains(list).Names()
		domains = append(domains, names...)
		switch pattern := keyring.Pattern(entry.Key); {
		case all:
		case pattern.Has(keyring.Domain):
			domains = append(domains, pattern.Domains(entry.Selector)...)
		default:
			r.notes = append(r.notes, fmt.Sprintf("%s: the domains of this entry cannot all be listed; name those that you want checked", entry.Pos()))
		}
	}
	slices.Sort(domains)
	return slices.Compact(domains)
}

// checkDomain takes the lack of a key for a fault only if the domain was asked about.
func checkDomain(ctx context.Context, s *setup.Setup, domain string, asked bool) []door.SigningKey {
	keys := s.Policy.SigningKeys(ctx, domain)
	hasKey := slices.ContainsFunc(keys, func(key door.SigningKey) bool { return !errors.Is(key.Err, keyring.ErrNoKey) })
	for i, key := range keys {
		if key.Err == nil {
			keys[i].Err = key.Signer.CheckRecord(ctx, s.Services.Resolver)
		}
	}
	if asked && !hasKey {
		keys = append(keys, door.SigningKey{Domain: domain, Err: errors.New("no [[sign]] gives this domain a key of its own")})
	}
	return keys
}

func (r *Report) count() (good, failed, absent int) {
	for _, key := range r.keys {
		switch {
		case key.Err == nil:
			good++
		case errors.Is(key.Err, keyring.ErrNoKey):
			absent++
		default:
			failed++
		}
	}
	return good, failed, absent
}

// Passed reports whether some key was checked, and none failed.
func (r *Report) Passed() bool {
	good, failed, _ := r.count()
	return good > 0 && failed == 0
}

// Write prints a line for each key, and the record to publish where it is wrong.
func (r *Report) Write(w io.Writer) error {
	p := page.New()
	var records []string
	for _, key := range r.keys {
		switch {
		case key.Err == nil:
			p.Row("ok", key.Name(), key.File)
		case errors.Is(key.Err, keyring.ErrNoKey):
			p.Row("no key", key.Name(), "there is no file "+key.File)
		default:
			p.Row("FAILED", key.Name(), key.Err.Error())
			if key.Signer != (dkim.Signer{}) {
				records = append(records, key.Signer.ZoneLine())
			}
		}
	}
	p.List("The records that those keys need", records)
	p.List("Notes", r.notes)
	good, failed, absent := r.count()
	p.Section("%s: %d ok, %d failed, %d without a file", page.Count(len(r.keys), "key"), good, failed, absent)
	return p.Print(w)
}
