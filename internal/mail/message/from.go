package message

import (
	"errors"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// The ways in which a message can lack one clear author.
var (
	ErrNoFrom         = errors.New("the message has no From header")
	ErrSeveralFroms   = errors.New("the message has more than one From header")
	ErrFromDomains    = errors.New("the From header names more than one domain")
	ErrFromUnreadable = errors.New("the From header has no readable address")
)

// From returns the author, whose domain DMARC judges. Of several authors in one
// domain it returns the first.
//
// Display names may be as sloppy as they are in real mail, which rules out
// net/mail. They are never decoded, and neither they nor comments can supply
// the address. Where mail programs could disagree about the domain, the answer
// is an error.
func (h Header) From() (address.Address, error) {
	fields := h.All("From")
	if len(fields) == 0 {
		return address.Address{}, ErrNoFrom
	}
	if len(fields) > 1 {
		return address.Address{}, ErrSeveralFroms
	}
	authors, ok := mailboxes(fields[0].Unfolded())
	if !ok || len(authors) == 0 {
		return address.Address{}, ErrFromUnreadable
	}
	if slices.ContainsFunc(authors, func(a address.Address) bool { return a.Domain != authors[0].Domain }) {
		return address.Address{}, ErrFromDomains
	}
	return authors[0], nil
}

// SoleAuthor is From, but gives only the domain if several authors share one.
func (h Header) SoleAuthor() address.Address {
	first, err := h.From()
	if err != nil {
		return address.Address{}
	}
	if authors, _ := mailboxes(h.All("From")[0].Unfolded()); len(authors) > 1 {
		first.Local = ""
	}
	return first
}

// Authors returns every address that some mail program might show as the author.
func (h Header) Authors() []address.Address {
	var all []address.Address
	for _, field := range h.All("From") {
		found, _ := mailboxes(field.Unfolded())
		all = append(all, found...)
	}
	return all
}

// mailboxes reads an address list (RFC 5322 section 3.4), with groups (RFC
// 6854). An item without an "@" is passed over: it is a group's name, or the
// "Doe" of an unquoted "Doe, Jane <jane@example.org>".
func mailboxes(value string) ([]address.Address, bool) {
	tokens, ok := tokenize(value)
	if !ok {
		tokens, ok = tokenize(withoutComments(value))
	}
	if !ok {
		return nil, false
	}
	var found []address.Address
	for len(tokens) > 0 {
		var spec []token
		if spec, tokens, ok = nextSpec(tokens); !ok {
			return nil, false
		}
		if !slices.ContainsFunc(spec, token.isAt) {
			continue
		}
		mailbox, ok := parseSpec(spec)
		if !ok {
			return nil, false
		}
		found = append(found, mailbox)
	}
	return found, true
}

// withoutComments mends a comment that never ends, as in "Ann :-( <ann@example.net>".
// It does so only around an address in brackets that has the value's one "@", so
// that no mail program can find another author.
func withoutComments(value string) string {
	before, after, _ := strings.Cut(value, "@")
	start, end := strings.LastIndexByte(before, '<'), strings.IndexByte(after, '>')
	if start < 0 || end < 0 || strings.Contains(after, "@") {
		return value
	}
	end += len(before) + len("@")
	return strings.ReplaceAll(value[:start], "(", " ") + value[start:end] + strings.ReplaceAll(value[end:], "(", " ")
}

// nextSpec cuts off one item and returns the part where its address must be:
// inside the angle brackets if it has any, and otherwise all of it.
func nextSpec(tokens []token) (spec, rest []token, ok bool) {
	end := indexOf(tokens, ",:;<")
	if end < 0 {
		return tokens, nil, true
	}
	if tokens[end].kind != '<' {
		return tokens[:end], tokens[end+1:], true
	}
	name, rest := tokens[:end], tokens[end+1:]
	if end = indexOf(rest, ">"); end < 0 {
		return nil, nil, false
	}
	spec, rest = rest[:end], rest[end+1:]
	if colon := indexOf(spec, ":"); colon > 0 && spec[0].isAt() {
		spec = spec[colon+1:] // an obsolete route, RFC 5322 section 4.4
	}
	// In "ceo@example.org <CEO>" the name is what a reader takes for the address.
	return spec, rest, slices.ContainsFunc(spec, token.isAt) || !slices.ContainsFunc(name, token.isAt)
}

// parseSpec reads local@domain from tokens that hold an "@". Words in front of
// it are a display name that lacks its brackets.
func parseSpec(spec []token) (address.Address, bool) {
	at := slices.IndexFunc(spec, token.isAt)
	start := 0
	for i := 1; i < at; i++ {
		if spec[i-1].kind != '.' && spec[i].kind != '.' {
			start = i
		}
	}
	local, localOK := joinDotted(spec[start:at])
	domain, domainOK := joinDotted(spec[at+1:])
	if !localOK || !domainOK || slices.ContainsFunc(spec[at+1:], func(t token) bool { return t.kind == quoted }) {
		return address.Address{}, false
	}
	domain = address.Domain(domain)
	return address.Address{Local: local, Domain: domain}, address.ValidDomain(domain)
}

// joinDotted joins words that have dots between them.
func joinDotted(tokens []token) (string, bool) {
	var b strings.Builder
	for i, t := range tokens {
		isWord := t.kind == atom || t.kind == quoted
		if t.kind != '.' && (!isWord || i > 0 && tokens[i-1].kind != '.') {
			return "", false
		}
		b.WriteString(t.text)
	}
	return b.String(), len(tokens) > 0
}
