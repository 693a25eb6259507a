package opendkim

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth/keyring"
)

// entry is one [[sign]].
type entry struct {
	domains        []string
	selector, path string
	when           []string // all must hold
}

// Entries that differ only in their domain are merged if there are many. A
// condition can be only so long, which bounds the domains of one.
const (
	fewestMerged = 5
	mostMerged   = 500
)

// shape is what entries must have in common to be merged.
type shape struct {
	selector, path string
	subdomains     bool
}

func (e entry) shape() (s shape, mergeable bool) {
	domain := e.domains[0]
	s = shape{e.selector, strings.ReplaceAll(e.path, domain, keyring.Domain), len(e.when) == 0}
	ownDomain := authors{anything, domain}
	return s, ownDomain.oneDomain() && domain[0] != '.' && (s.subdomains || slices.Equal(e.when, ownDomain.tests()))
}

// merged drops repeats, and gives one entry to many domains whose keys are laid
// out alike. Their keys are then read on first use, and not all at the start.
func merged(entries []entry) []entry {
	seen := map[string]bool{}
	entries = slices.DeleteFunc(entries, func(e entry) bool {
		text := fmt.Sprintf("%q", e)
		repeated := seen[text]
		seen[text] = true
		return repeated
	})
	alike := map[shape][]string{}
	for _, e := range entries {
		if s, mergeable := e.shape(); mergeable {
			alike[s] = append(alike[s], e.domains[0])
		}
	}
	var result []entry
	for _, e := range entries {
		s, mergeable := e.shape()
		switch domains := alike[s]; {
		case !mergeable || len(domains) < fewestMerged:
			result = append(result, e)
		case domains[0] == e.domains[0]:
			for some := range slices.Chunk(domains, mostMerged) {
				result = append(result, s.entry(some))
			}
		}
	}
	return result
}

func (s shape) entry(domains []string) entry {
	e := entry{domains: domains, selector: s.selector, path: s.path}
	if !s.subdomains {
		e.when = []string{"header_from.domain in " + tomltext.Array(domains)}
	}
	return e
}

// Write prints the policy as TOML, with the differences as comments on top.
func (p *Policy) Write(w io.Writer) error {
	var out strings.Builder
	for _, text := range p.advice {
		fmt.Fprintf(&out, "# %s\n", safetext.Line(text))
	}
	if len(p.Differences) > 0 {
		out.WriteString("\n# NOT CARRIED OVER EXACTLY:\n")
	}
	for _, difference := range p.Differences {
		fmt.Fprintf(&out, "# %s\n", safetext.Line(difference.String()))
	}
	for _, e := range p.entries {
		domain := tomltext.Quote(e.domains[0])
		if len(e.domains) > 1 {
			domain = tomltext.Array(e.domains)
		}
		fmt.Fprintf(&out, "\n[[sign]]\ndomain   = %s\nselector = %s\nkey      = %s\n", domain, tomltext.Quote(e.selector), tomltext.Quote(e.path))
		if len(e.when) > 0 {
			fmt.Fprintf(&out, "when     = %s\n", tomltext.Condition(strings.Join(e.when, " && ")))
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}
