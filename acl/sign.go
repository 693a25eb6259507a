package acl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/keyring"
	"github.com/postern/postern/internal/policy/door"
)

// sign puts our signatures on top of the edited header, and our results above those.
func (c *conclusion) sign() {
	signatures, err := c.signatures()
	if err != nil {
		c.refuseAll(faultRuling(door.RuleSign, ourFault(err)))
		return
	}
	c.outcome.Fold = len(signatures) > 0 && c.content.FoldAt > 0
	c.outcome.Add = slices.Concat(c.resultsHeader(), signatures, c.outcome.Add)
}

func (c *conclusion) signatures() (message.Header, error) {
	if c.policy.signers.none() || c.content.Message == nil {
		return nil, nil
	}
	header := slices.Concat(c.outcome.Add, c.remaining)
	keys, err := newSigning(c.facts, c.fates[0]).keysFor(header)
	if len(keys) == 0 {
		return nil, err
	}
	signed := &message.Message{Header: header, Body: c.content.Message.Body}
	if c.content.FoldAt > 0 {
		folded, err := signed.Folded(c.content.FoldAt)
		if err != nil {
			return nil, err
		}
		defer func() { _ = folded.Close() }()
		signed = folded
	}
	fields, err := dkim.Sign(signed, keys, c.now())
	if errors.Is(err, dkim.ErrFrom) {
		return nil, nil
	}
	return fields, err
}

// signing chooses the keys for one message. It tries each signer as a walk
// tries a rule. The trace and the log tell of it under the first recipient.
type signing struct {
	trial
	first   *fate
	lacking *door.SigningKey // the last key that had no file
}

func newSigning(f *facts, first *fate) *signing {
	return &signing{first: first, trial: trial{facts: f, rcpt: first.rcpt, place: first.rcpt.place, tracing: f.policy.services.Trace != nil}}
}

// keysFor gives the keys of the author's domain, or else of its nearest parent that has any.
func (s *signing) keysFor(header message.Header) ([]dkim.Signer, error) {
	from, err := header.From()
	switch {
	case !s.trusted:
		return s.unsigned("only mail from a login, from relay.networks or from this machine is signed")
	case !s.role.milter():
		return s.unsigned("only the milter signs")
	case !s.hasBody() || s.content.HeaderTooLarge:
		return s.unsigned("the message is too large")
	case err != nil:
		return s.unsigned(err.Error())
	}
	for domain := from.Domain; domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		keys, err := s.keysOf(domain)
		if len(keys) > 0 || err != nil {
			return keys, err
		}
	}
	if s.lacking != nil {
		s.policy.services.Keys.WarnUnsigned(s.lacking.Domain, s.lacking.File)
	}
	return s.unsigned(fmt.Sprintf("no [[sign]] gives a key for %s or a domain above it", from.Domain))
}

func (s *signing) unsigned(why string) ([]dkim.Signer, error) {
	if s.tracing {
		s.policy.services.Trace(door.Step{Stage: s.stage, Recipient: s.address, Rule: door.RuleSign, Result: doesNotApply(why)})
	}
	return nil, nil
}

// keysOf gives the keys of exactly this domain, one for each selector.
func (s *signing) keysOf(domain string) ([]dkim.Signer, error) {
	var keys []dkim.Signer
	var selectors []string
	for _, candidate := range s.policy.signers.of(domain) {
		covered, listErr := candidate.covers(s.ctx, domain)
		if !covered && listErr == nil {
			continue
		}
		s.begin(candidate.rule)
		key, result := s.try(candidate.signer, domain, listErr)
		selector := address.Domain(key.Selector)
		if slices.Contains(selectors, selector) {
			result = doesNotApply("another entry has the key for " + key.Name())
		}
		s.first.notes.addAll(s.notes)
		if s.tracing {
			s.policy.services.Trace(s.step(result))
		}
		if result.Kind == door.Undecided {
			return nil, errors.New(result.Detail)
		}
		if result.Kind == door.Applied {
			keys, selectors = append(keys, key.Signer), append(selectors, selector)
		}
	}
	return keys, nil
}

// try gives the signer's key if the result is Applied. If its list has failed,
// that defers only mail that would be signed if the list had the domain.
func (s *signing) try(candidate *signer, domain string, listErr error) (door.SigningKey, door.Result) {
	holds := s.rule.when == nil || s.decide()
	switch {
	case s.fault != nil && s.fault.theirs: // no retry would cure it
		s.note(fmt.Sprintf("[[sign]] at %s was passed over: %s", s.rule.Pos(), s.fault.cause))
		return door.SigningKey{}, door.Result{Kind: door.PassedOver, Why: door.Failed, Detail: s.fault.cause}
	case s.fault == nil && !holds:
		return door.SigningKey{}, doesNotApply("its condition does not hold")
	}
	key, named := s.find(candidate, domain)
	switch err := cmp.Or(listErr, key.Err); {
	case !named:
		return key, doesNotApply("it gives no selector for " + domain)
	case errors.Is(key.Err, keyring.ErrNoKey):
		if listErr == nil {
			s.lacking = new(key)
		}
		return key, doesNotApply("there is no key file " + key.File)
	case err != nil:
		return key, door.Result{Kind: door.Undecided, Why: door.Failed, Detail: err.Error()}
	}
	return key, door.Result{Kind: door.Applied, Action: door.RuleSign, Detail: fmt.Sprintf("signs as %s, with %s", key.Name(), key.File)}
}

func doesNotApply(why string) door.Result { return door.Result{Kind: door.DoesNotApply, Detail: why} }

// find reads the signer's key for a domain, unless it has no name to publish one
// under. A fault of the trial so far becomes the key's error.
func (s *signing) find(candidate *signer, domain string) (key door.SigningKey, named bool) {
	key.Domain = domain
	selector := candidate.selector(&s.trial)
	if selector != "" {
		s.failOn(dkim.CheckSelector(selector))
	}
	if s.fault != nil {
		key.Err = errors.New(s.fault.cause)
		return key, true
	}
	file, err := candidate.key.Path(domain, selector)
	if err != nil { // no selector, or a From that no retry would make a name of the DNS
		return key, false
	}
	key.Selector, key.File = selector, file
	private, err := s.policy.services.Keys.Key(file)
	if err == nil {
		key.Signer, err = dkim.NewSigner(domain, selector, private)
	}
	key.Err = err
	return key, true
}

// SigningKeys gives each key that could sign as exactly this domain, whatever
// its condition. A selector that is a setting is the one that the domain's
// postmaster gets.
func (p *Policy) SigningKeys(ctx context.Context, domain string) []door.SigningKey {
	postmaster := address.Address{Local: "postmaster", Domain: domain}
	t := p.Begin(&door.Envelope{Door: door.Milter, Peer: door.Peer{Login: postmaster.String()}, Sender: postmaster})
	t.enter(ctx, door.AfterMessage, rcptTime)
	t.from = &postmaster
	s := newSigning(&t.facts, &fate{rcpt: new(recipient)})

	var keys []door.SigningKey
	taken := map[string]bool{}
	for _, candidate := range p.signers.of(domain) {
		covered, listErr := candidate.covers(ctx, domain)
		if !covered && listErr == nil {
			continue
		}
		s.begin(candidate.rule)
		s.failOn(listErr)
		key, named := s.find(candidate.signer, domain)
		if selector := address.Domain(key.Selector); named && !taken[selector] {
			keys = append(keys, key)
			taken[selector] = key.Err == nil && candidate.rule.when == nil
		}
	}
	return keys
}
