// Package ldaptable reads Postfix's ldap: tables. See ldap_table(5).
package ldaptable

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// Type is ldap:FILE. Relative paths start at dir.
func Type(dir string) source.Type { return source.TableFile("ldap:", source.ByKey, dir, open) }

var scopes = map[string]int{"base": ldap.ScopeBaseObject, "one": ldap.ScopeSingleLevel, "sub": ldap.ScopeWholeSubtree}

// query is what a table file says to search for.
type query struct {
	base, filter tablefile.Template
	scope        int
	dereference  int
	sizeLimit    int
	maxDepth     int
	attributes   attributes
}

func open(path string, text []byte) (source.Table, error) {
	f, err := tablefile.Parse(path, text)
	if err != nil {
		return nil, err
	}
	servers := serversOf(f)
	q := &query{
		base:        f.Template("search_base", f.Text("search_base", "")),
		filter:      filterOf(f),
		scope:       scopes[f.Choice("scope", "sub", "one", "base")],
		dereference: strings.Index("0123", f.Choice("dereference", "0", "1", "2", "3")),
		maxDepth:    f.Number("recursion_limit", 1000),
		attributes:  attributesOf(f),
	}
	f.Ignore("result_filter")
	format := f.Format(q.base, q.filter)
	q.sizeLimit = f.Number("size_limit", format.Limit)
	if f.IsOn("chase_referrals") {
		f.Failf("chase_referrals", "referrals are not followed; name the server that holds the entries, such as a global catalog")
	}
	if err := f.Err(); err != nil {
		return nil, err
	}
	return remote.NewTable(servers, format, q.search), nil
}

func filterOf(f *tablefile.File) tablefile.Template {
	filter := f.Template("query_filter", strictFilter(f.Text("query_filter", "mailacceptinggeneralid=%s")))
	_, err := ldap.CompileFilter(strings.Join(filter.Pieces, "key"))
	if err != nil {
		f.Failf("query_filter", "%v", err)
	}
	return filter
}

var (
	looseSpace = regexp.MustCompile(`(\)|\([ \t]*[&|!]?)[ \t]+`)
	oldEscapes = strings.NewReplacer(`\*`, `\2a`, `\(`, `\28`, `\)`, `\29`, `\\`, `\5c`)
)

// strictFilter rewrites as RFC 4515 has it what OpenLDAP also takes: no outer
// brackets, space between the parts, and the escapes of RFC 1960.
func strictFilter(filter string) string {
	filter = oldEscapes.Replace(filter)
	if !strings.HasPrefix(filter, "(") {
		filter = "(" + filter + ")"
	}
	return looseSpace.ReplaceAllStringFunc(filter, func(match string) string { return strings.Join(strings.Fields(match), "") })
}

// escapeDN makes text one value of a distinguished name, wherever in it (RFC 4514 2.4).
func escapeDN(text string) string {
	var escaped strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || strings.IndexByte(`"#+,;<=>\`, c) >= 0 {
			fmt.Fprintf(&escaped, `\%02x`, c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}

func (q *query) search(key string) remote.Search[*conn] {
	inBase, _ := q.base.Values(key)
	inFilter, _ := q.filter.Values(key)
	first := place{q.base.Fill(inBase, escapeDN), q.scope, q.filter.Fill(inFilter, ldap.EscapeFilter), slices.Concat(q.attributes[:]...)}
	return func(ctx context.Context, c *conn) ([]string, error) {
		e := expansion{query: q, client: c.client}
		err := c.within(ctx, func() error { return e.expand(first, 1) })
		// A base that is made from the key is missing when the key is.
		if len(inBase) > 0 && ldap.IsErrorWithCode(err, ldap.LDAPResultNoSuchObject) {
			return nil, nil
		}
		return e.results, err
	}
}
