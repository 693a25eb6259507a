package acl

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/keyring"
	"github.com/postern/postern/internal/policy/door"
)

// signer is a compiled [[sign]].
type signer struct {
	rule     *rule // has its place in the file, and its condition
	selector func(*trial) string
	key      keyring.Pattern
}

// signerOf is a signer for some domains.
type signerOf struct {
	*signer
	domains *table.Domains // nil if it was found by the domain's name
}

func (s signerOf) covers(ctx context.Context, domain string) (bool, error) {
	if s.domains == nil {
		return true, nil
	}
	return s.domains.Has(ctx, domain)
}

// signers are all of a policy's. Those that name their domains are in a map, so
// that a message costs the same however many there are.
type signers struct {
	named  map[string][]signerOf
	listed []signerOf
}

func (s signers) none() bool { return len(s.named)+len(s.listed) == 0 }

// of gives those that may sign for exactly this domain, the more specific first.
func (s signers) of(domain string) []signerOf { return slices.Concat(s.named[domain], s.listed) }

func (c *compiler) compileSigners() {
	c.signers.named = map[string][]signerOf{}
	published := map[string]bool{}
	var fixedPaths []string
	var fixedAt []tomlfile.Pos
	for _, entry := range c.config.Sign {
		if strings.Join(entry.Domain.Strings(), "") == "" || entry.Selector == "" || entry.Key == "" {
			c.problems.Addf(entry.Pos(), "[[sign]] needs a domain, a selector and a key")
			continue
		}
		s := &signer{rule: c.compileSignCondition(entry), key: keyring.Pattern(entry.Key)}
		selectorVaries := c.compileSelector(s, entry)
		for _, domain := range c.addSigner(s, entry) {
			name := strings.ToLower(entry.Selector) + "._domainkey." + domain
			if published[name] {
				c.problems.Addf(entry.At("selector"), "there is already a key for %s", name)
			}
			published[name] = published[name] || s.rule.when == nil
		}
		if s.key.Has(keyring.Domain) || s.key.Has(keyring.Selector) && selectorVaries {
			c.checkKeyPattern(entry.At("key"), s.key)
		} else {
			fixedPaths = append(fixedPaths, strings.ReplaceAll(string(s.key), keyring.Selector, entry.Selector))
			fixedAt = append(fixedAt, entry.At("key"))
		}
		c.needs |= needBody | s.rule.needs
	}
	if len(fixedPaths) == 0 {
		return
	}
	for i, err := range c.services.Keys.Keep(fixedPaths) {
		if err != nil {
			c.problems.Addf(fixedAt[i], "key: %v", err)
		}
	}
}

func (c *compiler) compileSignCondition(entry config.Sign) *rule {
	r := &rule{Rule: &config.Rule{Where: entry.Where, When: entry.When}, label: door.RuleSign, action: &action{}}
	c.compileCondition(r)
	if r.needs.any(needRecipient | needDelegated) {
		c.problems.Addf(entry.At("when"), "when: a signature is for the whole message, so it cannot depend on a recipient or ask a policy server")
	}
	return r
}

func (c *compiler) compileSelector(s *signer, entry config.Sign) (varies bool) {
	// "setting.a" is a valid selector too, and is one in a policy that could mean nothing else.
	namesSetting := strings.HasPrefix(entry.Selector, config.SettingPrefix) &&
		(len(c.config.Settings) > 0 || s.key.Has(keyring.Selector) || s.key.Has(keyring.Domain))
	if !namesSetting {
		s.selector = func(*trial) string { return entry.Selector }
		if err := dkim.CheckSelector(entry.Selector); err != nil {
			c.problems.Addf(entry.Pos(), "%v", err)
		}
		return false
	}
	s.selector = c.facts.vocabulary[entry.Selector].Text
	needs := c.facts.byName[entry.Selector].needs
	s.rule.needs |= needs
	if s.selector == nil {
		c.problems.Addf(entry.At("selector"), "selector: there is no [%s] whose default is text", entry.Selector)
	} else if needs.any(needRecipient | needDelegated) {
		c.problems.Addf(entry.At("selector"), `selector: a signature is for the whole message, so %s cannot be a recipient's; give it for = "sender" or "login"`, entry.Selector)
	}
	return true
}

// addSigner files s under each of its domains, and returns those that it names.
func (c *compiler) addSigner(s *signer, entry config.Sign) (named []string) {
	var list tomlfile.List
	for _, item := range entry.Domain {
		domain := address.Domain(item.Text)
		switch {
		case item.Text == config.EachLocalDomain:
			c.signers.listed = append(c.signers.listed, signerOf{s, c.gate.localDomains})
		case c.lists.NamesSource(item) || strings.HasPrefix(item.Text, "."):
			list = append(list, item)
		case !address.ValidDomain(domain):
			c.problems.Addf(item.Pos, "%q is not a domain name", item.Text)
		default:
			c.signers.named[domain] = append(c.signers.named[domain], signerOf{signer: s})
			named = append(named, domain)
		}
	}
	if list != nil {
		c.signers.listed = append(c.signers.listed, signerOf{s, c.lists.Domains(list)})
	}
	return named
}

// checkKeyPattern looks for what would be wrong with every one of its keys.
func (c *compiler) checkKeyPattern(at tomlfile.Pos, pattern keyring.Pattern) {
	if err := pattern.Check(); err != nil {
		c.problems.Addf(at, "key: %v", err)
		return
	}
	err := c.services.Keys.CheckFolder(pattern)
	if errors.Is(err, fs.ErrNotExist) {
		c.warnings.Addf(at, "key: %v, so this entry signs nothing yet", err)
	} else if err != nil {
		c.problems.Addf(at, "key: %v", err)
	}
}
