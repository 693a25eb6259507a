package acl

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/mail/parts"
	"github.com/postern/postern/internal/policy/condition"
)

func (all factTable) addParts() {
	attachments := condition.ListOf(func(t *trial) []parts.File { return t.parts().Files }, nameFiles, map[string]condition.Spelling{
		"name": nil, "extension": spellExtension, "type": parts.Type, "size": nil, "encrypted": nil,
	})
	all.add("attachments", fact{Fact: condition.Fact[*trial]{List: attachments}, needs: needFiles})
	for _, member := range []string{".type", ".size", ".encrypted"} {
		all.byName[member] = fact{needs: needBytes}
	}
	all.add("urls.domains", fact{
		Fact:  condition.Fact[*trial]{Texts: func(t *trial) []string { return t.parts().Domains }, Literal: domainFact.spell},
		needs: needLinks | needBytes,
	})
	all.add("message.truncated", fact{
		Fact:  condition.Fact[*trial]{Flag: func(t *trial) bool { return t.parts().Truncated != "" }},
		needs: needFiles | needLinks,
		why:   func(t *trial) string { return t.parts().Truncated },
	})
}

// partsResult has no Summary if the door has seen neither the body nor the parts' names.
type partsResult struct {
	*parts.Summary
	err error
}

// parts gives what the message holds to the rule that is being tried.
func (t *trial) parts() parts.Summary {
	found := t.scanParts()
	t.failOn(found.err)
	if found.Summary == nil {
		t.unscanned = true
		t.note("the MTA has not shown the message's parts; in Exim, set acl_smtp_mime = postern_mime")
		return parts.Summary{}
	}
	if found.Truncated != "" {
		t.note("the message is truncated: " + found.Truncated)
	}
	return *found.Summary
}

// scanParts reads the message once, for all that the policy could ask of it.
func (f *facts) scanParts() partsResult {
	return once(&f.scanned, func() partsResult {
		if !f.hasBody() {
			return partsResult{Summary: f.content.Parts}
		}
		needs := f.policy.needs
		found, err := parts.Scan(f.content.Message, parts.Wants{Files: needs.any(needFiles), Links: needs.any(needLinks)})
		if found.Truncated == "" && len(found.Domains) > configured.MaxLinks && f.policy.looksUpLinks() {
			found.Truncated = fmt.Sprintf("it links to more than the %d domains that a DNS list is asked about", configured.MaxLinks)
		}
		return partsResult{&found, err}
	})
}

func (p *Policy) looksUpLinks() bool {
	for _, c := range p.services.Checks {
		if c.ReadsLinks {
			return true
		}
	}
	return false
}

// nameFiles is for a reply, a header or a trace, none of which has room for thousands.
func nameFiles(files []parts.File) string {
	const most = 20
	var names []string
	for _, f := range files[:min(len(files), most)] {
		if f.Name == "" {
			f.Name = "(no name)"
		}
		names = append(names, f.Name)
	}
	if len(files) > most {
		names = append(names, fmt.Sprintf("and %d more", len(files)-most))
	}
	return strings.Join(names, ", ")
}

func spellExtension(literal string) (string, error) {
	if dot := strings.LastIndexByte(literal, '.'); dot >= 0 {
		return "", fmt.Errorf("is never %q; it is what follows the last dot, as in %q", literal, literal[dot+1:])
	}
	return parts.Extension(literal), nil
}

// warnOfParts says what a rule about attachments or links lacks without the milter.
func warnOfParts(needs need) string {
	if needs.any(needBytes) {
		return "reads links, or an attachment's type, size or encryption, which only milterd sees; without [milterd] it is passed over, under Exim too"
	}
	return "reads the message's parts; without [milterd], only Exim can name them, with acl_smtp_mime = postern_mime, " +
		"and the files inside archives cannot be known there"
}
