package dmarc

import (
	"context"
	"strings"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/net/resolver"
)

// maxLabels is how much of a long name the walk goes on with, which holds it to
// eight lookups (§4.10).
const maxLabels = 7

// OrganisationalDomain returns the domain at the top of the organisation that
// domain, in canonical spelling, belongs to (§4.10.2).
func OrganisationalDomain(ctx context.Context, r resolver.Resolver, domain string) (string, error) {
	top, err := newTree(ctx, r).walk(domain)
	return top.organisation, err
}

// tree reads DMARC records for one evaluation, each at most once.
type tree struct {
	ctx      context.Context
	resolver resolver.Resolver
	seen     map[string]published
	conflict string // a name that had several records
}

type published struct {
	record *Record // nil if there is not exactly one
	err    error
}

func newTree(ctx context.Context, r resolver.Resolver) *tree {
	return &tree{ctx: ctx, resolver: r, seen: map[string]published{}}
}

func (t *tree) recordAt(domain string) (*Record, error) {
	if p, ok := t.seen[domain]; ok {
		return p.record, p.err
	}
	texts, err := resolver.TXT(t.ctx, t.resolver, "_dmarc."+domain)
	var only *Record
	for _, text := range texts {
		if record, ok := ParseRecord(text); ok && only == nil {
			only = record
		} else if ok { // §4.10: all are discarded
			only, t.conflict = nil, domain
			break
		}
	}
	t.seen[domain] = published{only, err}
	return only, err
}

// summit is where a walk ended.
type summit struct {
	organisation string
	suffix       string // the public suffix, if one above published a record
}

// walk goes from domain towards the root, until a record says where the
// organisation ends. If none does, that is at the shortest name with a record.
func (t *tree) walk(domain string) (summit, error) {
	labels := strings.Split(domain, ".")
	last := func(n int) string { return strings.Join(labels[len(labels)-n:], ".") }
	top := summit{organisation: domain}
	for n := len(labels); n > 0; n = min(n-1, maxLabels) {
		record, err := t.recordAt(last(n))
		switch {
		case err != nil:
			return summit{}, err
		case record == nil:
		case record.psd == "y" && n < len(labels):
			// The organisation is one label below a public suffix (§4.10.2).
			return summit{last(n + 1), last(n)}, nil
		case record.psd == "y" || record.psd == "n":
			return summit{organisation: last(n)}, nil
		default:
			top.organisation = last(n)
		}
	}
	return top, nil
}

// discover finds the record that governs from: its own, its organisation's or its
// public suffix's (§4.10.1). The record is nil if none does.
func (t *tree) discover(from string) (domain string, record *Record, err error) {
	record, err = t.recordAt(from)
	if record != nil || err != nil {
		return from, record, err
	}
	top, err := t.walk(from)
	if err != nil {
		return "", nil, err
	}
	record, err = t.recordAt(top.organisation)
	if record != nil || err != nil || top.suffix == "" {
		return top.organisation, record, err
	}
	record, err = t.recordAt(top.suffix)
	return top.suffix, record, err
}

// aligned reports whether domain may speak for from. No name outside from's
// organisation is looked up, so a forger's own broken DNS cannot turn a failure
// into a temporary error.
func (t *tree) aligned(domain, from string, mode Alignment) (bool, error) {
	topLevel := from[strings.LastIndexByte(from, '.')+1:]
	if domain == from || mode == Strict || !mailauth.Within(domain, topLevel) {
		return domain == from, nil
	}
	ours, err := t.walk(from)
	if err != nil || !mailauth.Within(domain, ours.organisation) {
		return false, err
	}
	theirs, err := t.walk(domain)
	return theirs.organisation == ours.organisation, err
}
