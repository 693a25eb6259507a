package acl

import (
	"errors"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
)

// edit fills in what changes in an accepted message. It signs last, so that
// the signatures cover every other edit.
func (t *Transaction) edit(outcome *door.Outcome, e edits) error {
	outcome.Sender = e.newSender
	outcome.Add = t.newHeaders(e)
	kept := t.markRemovals(outcome, e.removeHeaders)

	signatures, err := t.sign(slices.Concat(outcome.Add, kept))
	outcome.Fold = len(signatures) > 0 && t.content.FoldAt > 0
	outcome.Add = slices.Concat(t.resultsHeader(), signatures, outcome.Add)
	return err
}

func (t *Transaction) newHeaders(e edits) message.Header {
	var header message.Header
	if t.policy.config.SPF.Header && !t.trusted {
		header = append(header, t.spf().Field())
	}
	header = append(header, t.checkHeaders...)
	if len(t.recipients) == 1 { // or it might tell one recipient of another
		header = append(header, t.recipients[0].checkHeaders...)
	}
	return append(header, e.addHeaders...)
}

func (t *Transaction) resultsHeader() message.Header {
	// There may be more forged results than the MTA can remove. Readers believe
	// the topmost, so that one says that nothing was verified.
	if t.content.HeaderTooLarge && !t.role.local() {
		return message.Header{authres.Field(t.policy.config.Hostname)}
	}
	if !t.policy.config.Message.AuthenticationResults || t.role.local() || t.content.Message == nil {
		return nil
	}
	dmarc := t.dmarc().Method() // first, since it runs SPF and DKIM side by side
	if t.content.HeaderCut {
		dmarc = authres.Method{Name: dmarc.Name, Result: "permerror", Comment: "headers too long"}
	}
	methods := slices.Concat([]authres.Method{t.spf().Method()}, t.dkim().Methods(), []authres.Method{dmarc, t.arc().Method()})
	return message.Header{authres.Field(t.policy.config.Hostname, methods...)}
}

// markRemovals marks the fields that rules remove, and those that claim to be
// our own results (RFC 8601 5). It returns the rest.
func (t *Transaction) markRemovals(outcome *door.Outcome, names []string) (kept message.Header) {
	addName := func(name string) {
		if !slices.ContainsFunc(outcome.RemoveNames, func(other string) bool { return strings.EqualFold(name, other) }) {
			outcome.RemoveNames = append(outcome.RemoveNames, name)
		}
	}
	for i, field := range t.header() {
		if slices.ContainsFunc(names, field.Is) || !t.role.local() && authres.Claims(field, t.policy.config.Hostname) {
			outcome.Remove = append(outcome.Remove, i)
			addName(field.Name)
		} else {
			kept = append(kept, field)
		}
	}
	if t.content.HeaderCut || t.content.HeaderTooLarge && !t.role.local() {
		for _, name := range append([]string{authres.FieldName}, names...) {
			addName(name)
		}
	}
	return kept
}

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

func (t *Transaction) sign(header message.Header) (message.Header, error) {
	if !t.trusted || len(t.policy.signers) == 0 || !t.hasBody() || t.content.HeaderTooLarge {
		return nil, nil
	}
	from, _ := header.From()
	keys := t.policy.signers.nearest(from.Domain)
	if len(keys) == 0 {
		return nil, nil
	}
	signed := &message.Message{Header: header, Body: t.content.Message.Body}
	if t.content.FoldAt > 0 {
		folded, err := signed.Folded(t.content.FoldAt)
		if err != nil {
			return nil, err
		}
		defer folded.Close()
		signed = folded
	}
	fields, err := dkim.Sign(signed, keys, t.policy.services.Now())
	if errors.Is(err, dkim.ErrFrom) {
		return nil, nil
	}
	return fields, err
}
