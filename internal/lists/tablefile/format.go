package tablefile

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Format says which keys a table is asked for, and how the results make an answer.
type Format struct {
	// Limit is expansion_limit, the most results that an answer may have, or zero.
	Limit int

	queries []Template
	result  Template
	domains *domainList // nil if any key will do
}

// Format reads result_format, domain and expansion_limit. The queries are the
// templates that a key will be put in.
func (f *File) Format(queries ...Template) *Format {
	format := f.Text("result_format", f.oldResultFormat())
	if format == "" {
		f.Failf("result_format", "it is empty; write %%s to take each result as it is")
	}
	return &Format{Limit: f.Number("expansion_limit", 0), queries: queries, result: f.Template("result_format", format), domains: f.domainList()}
}

// oldResultFormat is result_filter, a name that only LDAP tables accept.
func (f *File) oldResultFormat() string {
	if s := f.settings["result_filter"]; s != nil {
		return strings.Trim(s.value, blanks)
	}
	return "%s"
}

// Plain is the format of a query that has no settings.
func Plain() *Format { return &Format{result: Template{Pieces: []string{"", ""}, verbs: []byte("s")}} }

// Admits reports whether the server is to be asked for key. If not, it is absent.
func (f *Format) Admits(key string) (bool, error) {
	for _, query := range f.queries {
		if _, ok := query.Values(key); !ok {
			return false, nil
		}
	}
	if _, ok := f.result.values("any@result", key); !ok || key == "" {
		return false, nil
	}
	if f.domains == nil {
		return true, nil
	}
	local, domain := splitAddress(key)
	if local == "" || local == key {
		return false, nil
	}
	return f.domains.has(domain)
}

// Join makes the answer for key. It is empty if no result counts.
func (f *Format) Join(key string, results []string) (string, error) {
	var formatted []string
	for _, result := range results {
		if values, ok := f.result.values(result, key); ok && result != "" {
			formatted = append(formatted, f.result.Fill(values, func(value string) string { return value }))
		}
	}
	answer := strings.Join(formatted, ",")
	switch {
	case f.Limit > 0 && len(formatted) > f.Limit:
		return "", fmt.Errorf("%q has %d results, and expansion_limit is %d", key, len(formatted), f.Limit)
	case !utf8.ValidString(answer):
		return "", errors.New("the answer is not UTF-8")
	}
	return answer, nil
}
