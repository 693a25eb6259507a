package table

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

const (
	nullKey = "<>"
	anyKey  = "*"

	longestSubdomainsKey = len(".") + 253
)

// candidate is an entry that would match a value, if a list had it. A lookup
// tries a value's few candidates, so its cost is the same for any list.
type candidate struct {
	form  form
	local string // if not empty, the key is local@rest
	rest  string
}

// tryAddress offers try the entries that match a, the most specific first,
// until it takes one.
func tryAddress(a address.Address, delimiters string, try func(candidate) bool) bool {
	if a.IsNull() {
		return try(candidate{form: formNull, rest: nullKey}) || try(candidate{form: formAny, rest: anyKey})
	}
	local := address.Fold(a.Local)
	untagged := local
	if cut := a.Untagged(delimiters); cut != a {
		untagged = address.Fold(cut.Local)
	}
	tryLocal := func(f form, domain string) bool {
		return local != "" && (try(candidate{f, local, domain}) || untagged != local && try(candidate{f, untagged, domain}))
	}
	return a.Domain != "" && tryLocal(formMailbox, a.Domain) ||
		tryLocal(formUser, "") ||
		tryDomain(a.Domain, try) ||
		try(candidate{form: formAny, rest: anyKey})
}

// tryDomain offers try a domain, and then each .domain above it, nearest first.
func tryDomain(domain string, try func(candidate) bool) bool {
	// A client's odd domain must not pass for the key of another form.
	if domain == "" || domain == nullKey || domain == anyKey || strings.Contains(domain, "@") {
		return false
	}
	if domain[0] != '.' && try(candidate{form: formDomain | formLiteral | formWord, rest: domain}) {
		return true
	}
	for i := max(1, len(domain)-longestSubdomainsKey); i < len(domain); i++ {
		if domain[i] == '.' && try(candidate{form: formSubdomains, rest: domain[i:]}) {
			return true
		}
	}
	return false
}
