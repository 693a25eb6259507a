package checks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
)

type dnsblSubject string

const (
	subjectClient dnsblSubject = "client"
	subjectName   dnsblSubject = "name"
	subjectSender dnsblSubject = "sender"
	subjectHelo   dnsblSubject = "helo"
	subjectFrom   dnsblSubject = "from"
	subjectURLs   dnsblSubject = "urls"
)

type dnsblSettings struct {
	tomlfile.Where
	Zone    string             `toml:"zone" secret:"true" default:"required" doc:"The list's DNS zone."`
	Subject dnsblSubject       `toml:"subject" enum:"client,name,sender,helo,from,urls" doc:"What is looked up. \"client\" is the IPv4 or IPv6 address, and \"name\" is the client's confirmed name. \"sender\", \"helo\" and \"from\" are those domains as they stand, and \"urls\" is the domains of the links."`
	Answers tomlfile.List      `toml:"answers" doc:"The answers that count. Without this key, all do. An octet can be a list in brackets of numbers, ranges and bit masks, as in \"127.0.0.[2;4..7]\" or \"127.0.0.[&8]\"."`
	Weight  float64            `toml:"weight" doc:"The score of a hit."`
	Weights map[string]float64 `toml:"weights" doc:"The scores for some answers, in place of 'weight'. The narrowest pattern that fits applies."`
	Probe   bool               `toml:"probe" doc:"If true, Postern makes sure after a hit that the list does not list everything."`
}

func dnsblType() builtin {
	defaults := &dnsblSettings{Subject: subjectClient, Weight: 1, Probe: true}
	return builtin{settings: defaults, role: configured.DNSList, timeout: 5 * time.Second}
}

func (s *dnsblSettings) build(deps Deps, p *tomlfile.Problems) check.Check {
	key := accessKey(s.Zone, s.Secrets()...)
	if s.Zone == "" {
		p.Addf(s.At("zone"), "this check needs a zone")
	} else if !address.ValidDomain(s.Zone) {
		p.Addf(s.At("zone"), "zone %q is not a domain name", key.Hide(s.Zone))
	}
	pattern := func(text string, pos tomlfile.Pos) answerPattern {
		parsed, err := parseAnswerPattern(text)
		if err != nil {
			p.Addf(pos, "answer %q: %v", text, err)
		}
		return parsed
	}
	d := &dnsbl{settings: s, zone: address.Domain(s.Zone), key: key, resolver: deps.Resolver}
	for _, entry := range s.Answers {
		d.answers = append(d.answers, pattern(entry.Text, entry.Pos))
	}
	for _, text := range slices.Sorted(maps.Keys(s.Weights)) {
		d.weights = append(d.weights, weighted{pattern(text, s.At("weights")), s.Weights[text]})
	}
	slices.SortStableFunc(d.weights, func(a, b weighted) int { return cmp.Compare(a.pattern.size(), b.pattern.size()) })
	return d
}

// dnsbl looks up an address or a domain in a block or allow list (RFC 5782).
type dnsbl struct {
	settings *dnsblSettings
	zone     string
	key      resolver.Secret
	answers  []answerPattern
	weights  []weighted // the narrowest first
	resolver resolver.Resolver
}

type weighted struct {
	pattern answerPattern
	weight  float64
}

func (d *dnsbl) Needs() check.Need {
	switch d.settings.Subject {
	case subjectFrom:
		return check.Header
	case subjectURLs:
		return check.Body
	}
	return check.Envelope
}

func (d *dnsbl) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	result, err := d.lookUp(resolver.WithSecret(ctx, d.key), mail)
	if err != nil {
		return check.Result{}, errors.New(d.key.Hide(err.Error())) // not wrapped, since the cause holds the key
	}
	result.Text = d.key.Hide(result.Text)
	return result, nil
}

func (d *dnsbl) lookUp(ctx context.Context, mail *check.Mail) (check.Result, error) {
	var names []string
	if d.settings.Subject == subjectURLs {
		names = configured.Links(ctx)
	} else if subject := d.subject(mail); subject != "" {
		names = []string{subject}
	}
	result, listed, err := d.weightiest(ctx, names)
	if err != nil || !result.Hit {
		return check.Result{}, err
	}
	if err := d.probe(ctx); err != nil {
		return check.Result{}, err
	}
	result.Text = d.reason(ctx, listed+"."+d.zone)
	if d.settings.Subject == subjectURLs {
		result.Text = strings.TrimSuffix(listed+": "+result.Text, ": ")
	}
	return result, nil
}

func (d *dnsbl) ask(ctx context.Context, subject string) (check.Result, error) {
	answers, err := resolver.A(ctx, d.resolver, subject+"."+d.zone)
	if err != nil {
		return check.Result{}, err
	}
	return d.judge(answers)
}

// subject returns the labels to put before the zone, or "" if there are none.
func (d *dnsbl) subject(mail *check.Mail) string {
	var domain string
	switch d.settings.Subject {
	case subjectClient: // sections 2.1 and 2.4: as for reverse DNS
		reverse, _ := dns.ReverseAddr(clientIP(mail))
		return strings.TrimSuffix(strings.TrimSuffix(reverse, ".in-addr.arpa."), ".ip6.arpa.")
	case subjectName:
		domain = mail.Client.Name
	case subjectSender:
		domain = address.Parse(mail.Sender).Domain
	case subjectHelo:
		domain = mail.Client.Helo
	case subjectFrom:
		domain = mail.FromDomain
	}
	if !address.ValidDomain(domain) || !strings.Contains(address.Domain(domain), ".") {
		return ""
	}
	return address.Domain(domain)
}

// judge scores by the weightiest answer, so that one list counts once.
func (d *dnsbl) judge(answers []netip.Addr) (check.Result, error) {
	var result check.Result
	slices.SortFunc(answers, netip.Addr.Compare)
	for _, answer := range answers {
		// Lists report a refused query from 127.255.255.0/24, and an expired
		// list's new owner answers everything with a web server's address.
		if b := answer.As4(); b[0] != 127 || b[1] == 255 && b[2] == 255 || d.refuses(answer) {
			return check.Result{}, fmt.Errorf("the list has failed: it answered %s", answer)
		}
		if len(d.answers) > 0 && !slices.ContainsFunc(d.answers, func(p answerPattern) bool { return p.matches(answer) }) {
			continue
		}
		result.Hit, result.Symbols = true, append(result.Symbols, answer.String())
		if weight := d.weigh(answer); math.Abs(weight) > math.Abs(result.Score) {
			result.Score = weight
		}
	}
	return result, nil
}

func (d *dnsbl) weigh(answer netip.Addr) float64 {
	for _, w := range d.weights {
		if w.pattern.matches(answer) {
			return w.weight
		}
	}
	return d.settings.Weight
}

// probe asks for the entry that no list may have (section 5). A list that is
// over its quota or has shut down may answer every query with an ordinary code.
func (d *dnsbl) probe(ctx context.Context) error {
	if !d.settings.Probe {
		return nil
	}
	labels, entry := "invalid", "invalid"
	if d.settings.Subject == subjectClient {
		labels, entry = "1.0.0.127", "127.0.0.1"
	}
	answers, err := resolver.A(ctx, d.resolver, labels+"."+d.zone)
	if len(answers) > 0 {
		return fmt.Errorf("the list has failed: it lists %q, which a sound list never does", entry)
	}
	return err
}

// reason is optional, so its lookup must neither fail the hit nor use up the time.
func (d *dnsbl) reason(ctx context.Context, name string) string {
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	texts, _ := resolver.TXT(ctx, d.resolver, name)
	slices.Sort(texts)
	return strings.Join(texts, "; ")
}
