package ldaptable

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/tablefile"
)

// role is what a table does with an attribute. One with several has the first.
type role int

const (
	terminal role = iota // gives results, and silences the entry's other attributes
	leaf                 // gives results, unless the entry has a special attribute
	ordinary             // gives results
	special              // names more entries, by DN or by URL
	unused
)

// attributes are the names that have each role.
type attributes [unused][]string

func attributesOf(f *tablefile.File) attributes {
	return attributes{
		terminal: f.List("terminal_result_attribute", ""),
		leaf:     f.List("leaf_result_attribute", ""),
		ordinary: f.List("result_attribute", "maildrop"),
		special:  f.List("special_result_attribute", ""),
	}
}

func (a *attributes) roleOf(name string) role {
	for r, names := range a {
		if slices.ContainsFunc(names, func(wanted string) bool { return covers(wanted, name) }) {
			return role(r)
		}
	}
	return unused
}

func (a *attributes) has(entry *ldap.Entry, r role) bool {
	return slices.ContainsFunc(a[r], func(name string) bool { return len(entry.GetEqualFoldAttributeValues(name)) > 0 })
}

// covers reports whether name is general, or general with options, as in "cn;lang-de".
func covers(general, name string) bool {
	return strings.HasPrefix(strings.ToLower(name)+";", strings.ToLower(general)+";")
}

// place is one search.
type place struct {
	base       string
	scope      int
	filter     string
	attributes []string
}

// expansion gathers the results for one key, through groups and their members.
type expansion struct {
	*query
	client  *ldap.Conn
	results []string
}

func (e *expansion) expand(p place, depth int) error {
	found, err := e.client.Search(ldap.NewSearchRequest(p.base, p.scope, e.dereference, e.sizeLimit, 0, false, p.filter, p.attributes, nil))
	switch {
	case depth > 1 && ldap.IsErrorWithCode(err, ldap.LDAPResultNoSuchObject):
		return nil // a member that has been deleted
	case ldap.IsErrorAnyOf(err, ldap.LDAPResultSizeLimitExceeded, ldap.LDAPResultInvalidDNSyntax, ldap.ErrorFilterCompile):
		return remote.KeyError{Err: fmt.Errorf("searching %q: %w", p.base, err)}
	case err != nil:
		return fmt.Errorf("searching %q: %w", p.base, err)
	}
	for _, entry := range found.Entries {
		err := e.read(entry, depth)
		if err != nil {
			return err
		}
	}
	return nil
}

func (e *expansion) read(entry *ldap.Entry, depth int) error {
	isTerminal, isGroup := e.attributes.has(entry, terminal), e.attributes.has(entry, special)
	for _, attribute := range entry.Attributes {
		switch r := e.attributes.roleOf(attribute.Name); {
		case r == unused, isTerminal && r != terminal, !isTerminal && isGroup && r < ordinary:
		case r == special:
			err := e.follow(attribute.Values, depth)
			if err != nil {
				return err
			}
		case len(e.results) > remote.MaxResults:
			return remote.ErrTooManyResults
		default:
			e.results = append(e.results, attribute.Values...)
		}
	}
	return nil
}

func (e *expansion) follow(members []string, depth int) error {
	for _, member := range members {
		if depth >= e.maxDepth {
			return remote.KeyError{Err: fmt.Errorf("groups are nested deeper than recursion_limit, at %q", member)}
		}
		p, err := placeOf(member, slices.Concat(e.attributes[:]...))
		if err == nil && len(p.attributes) > 0 {
			err = e.expand(p, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// placeOf reads a DN, or a URL (RFC 4516). The URL's host is ignored, as in Postfix.
func placeOf(member string, wanted []string) (place, error) {
	const anyEntry = "(objectClass=*)"
	scheme, rest, isURL := strings.Cut(member, "://")
	if !isURL || !slices.Contains([]string{"ldap", "ldaps", "ldapi"}, strings.ToLower(scheme)) {
		return place{member, ldap.ScopeBaseObject, anyEntry, wanted}, nil
	}
	_, rest, _ = strings.Cut(rest, "/")
	var fields [4]string // base, attributes, scope and filter
	var err error
	for i := range fields {
		var field string
		var malformed error
		field, rest, _ = strings.Cut(rest, "?")
		fields[i], malformed = url.PathUnescape(field)
		err = cmp.Or(err, malformed)
	}
	scope, known := scopes[strings.ToLower(cmp.Or(fields[2], "base"))]
	if err != nil || !known {
		return place{}, remote.KeyError{Err: fmt.Errorf("the URL %q is malformed", member)}
	}
	if fields[1] != "" {
		wanted = inBoth(strings.Split(fields[1], ","), wanted)
	}
	return place{fields[0], scope, strictFilter(cmp.Or(fields[3], anyEntry)), wanted}, nil
}

// inBoth returns the attributes that both lists name, in the more specific form.
func inBoth(offered, wanted []string) (both []string) {
	for _, a := range offered {
		for _, b := range wanted {
			if covers(a, b) {
				both = append(both, b)
			} else if covers(b, a) {
				both = append(both, a)
			}
		}
	}
	return both
}
