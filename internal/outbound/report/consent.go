package report

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/net/resolver"
)

// firstFew bounds how much mail one record can ask for.
func firstFew(uris []string) []string { return uris[:min(len(uris), 5)] }

// errDeclined is wrapped by the reason why a URI gets no report, now or later.
var errDeclined = errors.New("not sent")

// kind picks a record's URIs for one kind of report.
type kind func(*dmarc.Record) []string

func aggregateURIs(r *dmarc.Record) []string { return firstFew(r.AggregateURIs) }
func failureURIs(r *dmarc.Record) []string   { return firstFew(r.FailureURIs) }

// destinations returns who gets the reports that domain has asked to go to uri.
// Anyone can publish a victim's address, so one outside the domain's
// organisation must itself have agreed, in its own DNS (RFC 7489 §7.1).
func destinations(ctx context.Context, r resolver.Resolver, domain, uri string, uris kind) ([]address.Address, error) {
	to, err := mailbox(uri)
	if err != nil {
		return nil, err
	}
	if same, err := sameOrganisation(ctx, r, domain, to.Domain); same || err != nil {
		return []address.Address{to}, err
	}
	name := domain + "._report._dmarc." + to.Domain
	texts, err := resolver.TXT(ctx, r, name)
	if err != nil {
		return nil, err
	}
	for _, text := range slices.Sorted(slices.Values(texts)) {
		if consent, ok := dmarc.ParseRecord(text); ok {
			return redirected(to, uris(consent))
		}
	}
	return nil, fmt.Errorf("%w: it has not agreed, as there is no record at %s", errDeclined, name)
}

// redirected lets the receiver's record name other mailboxes, in its own domain.
func redirected(to address.Address, uris []string) ([]address.Address, error) {
	if len(uris) == 0 {
		return []address.Address{to}, nil
	}
	var others []address.Address
	for _, uri := range uris {
		other, err := mailbox(uri)
		if err != nil || other.Domain != to.Domain {
			return nil, fmt.Errorf("%w: its own record points outside %s", errDeclined, to.Domain)
		}
		others = append(others, other)
	}
	return others, nil
}

func mailbox(uri string) (address.Address, error) {
	u, err := url.Parse(uri)
	if err != nil || u.Scheme != "mailto" {
		return address.Address{}, fmt.Errorf("%w: only mailto: is served", errDeclined)
	}
	text, err := url.PathUnescape(u.Opaque)
	to := address.Parse(text)
	if err != nil || strings.ContainsAny(text, "<>, ") || !to.Valid() || to.Routes() || !address.ValidDomain(to.Domain) {
		return address.Address{}, fmt.Errorf("%w: it is not one plain mail address", errDeclined)
	}
	return to, nil
}

func sameOrganisation(ctx context.Context, r resolver.Resolver, a, b string) (bool, error) {
	if a == b {
		return true, nil
	}
	first, err := dmarc.OrganisationalDomain(ctx, r, a)
	if err != nil {
		return false, err
	}
	second, err := dmarc.OrganisationalDomain(ctx, r, b)
	return first == second, err
}
