package acl

import (
	"errors"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
)

// signers are the DKIM keys, by domain.
type signers map[string][]dkim.Signer

func (c *compiler) compileSigners() {
	c.signers = signers{}
	published := map[string]bool{}
	for _, s := range c.config.Sign {
		if s.Domain == "" || s.Selector == "" || s.Key == "" {
			c.problems.Addf(s.Pos(), "[[sign]] needs a domain, a selector and a key")
			continue
		}
		domain := address.Domain(s.Domain)
		name := strings.ToLower(s.Selector) + "._domainkey." + domain
		if published[name] {
			c.problems.Addf(s.At("selector"), "there is already a key for %s", name)
		}
		published[name] = true
		key, err := dkim.LoadKey(string(s.Key))
		if err != nil {
			c.problems.Addf(s.At("key"), "key: %v", err)
			continue
		}
		signer, err := dkim.NewSigner(domain, s.Selector, key)
		if err != nil {
			c.problems.Addf(s.Pos(), "%v", err)
		}
		c.signers[domain] = append(c.signers[domain], signer)
		c.needs |= needBody
	}
}

// nearest gives the keys of domain, or else of its nearest parent that has any.
func (s signers) nearest(domain string) []dkim.Signer {
	for domain != "" && s[domain] == nil {
		_, domain, _ = strings.Cut(domain, ".")
	}
	return s[domain]
}

// sign puts our signatures on top of the edited header, and our results above those.
func (c *conclusion) sign() {
	signatures, err := c.signatures(slices.Concat(c.outcome.Add, c.remaining))
	if err != nil {
		c.refuseAll(faultRuling(door.RuleSign, ourFault(err)))
		return
	}
	c.outcome.Fold = len(signatures) > 0 && c.content.FoldAt > 0
	c.outcome.Add = slices.Concat(c.resultsHeader(), signatures, c.outcome.Add)
}

func (f *facts) signatures(header message.Header) (message.Header, error) {
	if !f.trusted || len(f.policy.signers) == 0 || !f.hasBody() || f.content.HeaderTooLarge {
		return nil, nil
	}
	from, _ := header.From()
	keys := f.policy.signers.nearest(from.Domain)
	if len(keys) == 0 {
		return nil, nil
	}
	signed := &message.Message{Header: header, Body: f.content.Message.Body}
	if f.content.FoldAt > 0 {
		folded, err := signed.Folded(f.content.FoldAt)
		if err != nil {
			return nil, err
		}
		defer folded.Close()
		signed = folded
	}
	fields, err := dkim.Sign(signed, keys, f.policy.services.Now())
	if errors.Is(err, dkim.ErrFrom) {
		return nil, nil
	}
	return fields, err
}
