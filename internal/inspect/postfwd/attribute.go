package postfwd

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
)

// attribute is a text of Postfix's request, and the fact that holds it.
type attribute struct {
	fact string
	// absent is what postfwd sees where the fact is empty.
	absent string
	// present is the fact's own member of optional, if it can be empty, and implied are the others that it proves.
	present, implied optional
	traits           trait
	kind             attributeKind
	// selector is the key of a rule that matches a list of such values exactly.
	selector string
}

type attributeKind int

const (
	anyText attributeKind = iota
	hostName
	mailbox
)

func findAttribute(key string) (attribute, bool) {
	a, found := map[string]attribute{
		"client_name":         {fact: "client.name", absent: "unknown", present: hasName, kind: hostName},
		"helo_name":           {fact: "client.helo", present: hasHelo},
		"sasl_username":       {fact: "client.login", present: hasLogin},
		"sender":              {fact: "sender.address", absent: "<>", present: hasSender, kind: mailbox},
		"sender_localpart":    {fact: "sender.local", present: hasSenderLocal, implied: hasSender},
		"sender_domain":       {fact: "sender.domain", present: hasSenderDomain, implied: hasSender, kind: hostName, selector: "sender"},
		"recipient":           {fact: "recipient.address", traits: readsRecipient, kind: mailbox},
		"recipient_localpart": {fact: "recipient.local", traits: readsRecipient},
		"recipient_domain":    {fact: "recipient.domain", traits: readsRecipient, kind: hostName, selector: "recipient"},
	}[key]
	return a, found
}

// test compares the fact. forEmpty is the result if the fact is empty.
func (a attribute) test(op, operand string, forEmpty bool) expr {
	e := relation(a.fact, op, operand).with(a.traits)
	if forEmpty {
		e.failNeeds = a.present | a.implied
	} else {
		e.needs = a.present | a.implied
	}
	return e
}

func (a attribute) empty() expr {
	if a.present == 0 {
		return constant(false)
	}
	return a.test("==", `""`, true)
}

// compare is for one value that is not negated.
func (a attribute) compare(v value) (expr, error) {
	switch {
	case variableForm.MatchString(v.text):
		return expr{}, errors.New("only a whole $$item can be compared, and only with == or !=")
	case v.op == equals:
		return a.among([]string{v.text})
	case v.op == differs && a.absent == "":
		e, err := a.among([]string{v.text})
		return and(not(a.empty()), not(e)), err
	case v.op == differs:
		e, err := a.among([]string{v.text})
		return not(e), err
	case !v.op.takesPattern():
		return expr{}, errors.New("postfwd compares this text as a number; for the null sender, write sender==<>")
	}
	p, err := parsePattern(v.text)
	if err != nil {
		return expr{}, err
	}
	if strings.HasSuffix(p.text, `\.$`) && a.present != hasSenderLocal {
		return expr{}, errors.New("a name has lost its final dot before a rule of Postern sees it")
	}
	return notIf(v.op == mismatches, a.match(p)), nil
}

func (a attribute) match(p pattern) expr {
	e := a.test("matches", p.quoted(), p.MatchString(""))
	op, text, isLiteral := p.literal()
	switch {
	case p.anyText():
		e = not(a.empty())
	case isLiteral && op == "==" && text != "" && text == a.absent:
		return a.empty()
	case isLiteral && (op != "==" || a.spells(text)):
		e = a.test(op, strconv.Quote(text), text == "")
	}
	switch forAbsent := p.MatchString(a.absent); {
	case forAbsent == p.MatchString(""):
		return e
	case forAbsent:
		return or(a.empty(), e)
	default:
		return and(not(a.empty()), e)
	}
}

// spells reports whether Postern leaves a literal as it is.
func (a attribute) spells(text string) bool {
	if a.kind == mailbox {
		return address.Parse(text).Folded().String() == text
	}
	return address.Domain(text) == text
}

// among is the condition that the attribute equals one of the texts.
func (a attribute) among(texts []string) (expr, error) {
	absent, listable := false, a.selector != ""
	var wanted []string
	for _, text := range texts {
		text = strings.ToLower(text)
		switch {
		case text == a.absent:
			absent = true
		case !isPlain(text):
			return expr{}, errNotPlain
		case !a.spells(text):
			return expr{}, fmt.Errorf("%q is not spelt as Postern would see it", text)
		default:
			wanted, listable = append(wanted, text), listable && isEntry(table.DomainValue, text)
		}
	}
	e := constant(false)
	if len(wanted) == 1 {
		e = a.test("==", strconv.Quote(wanted[0]), false)
	} else if len(wanted) > 1 {
		e = a.test("in", listText(wanted), false)
	}
	if listable && len(wanted) > 0 {
		e.selector = &selector{a.selector, wanted}
	}
	return or(and(constant(absent), a.empty()), e), nil
}

// isEntry reports whether a list of Postern's takes the text for that one value.
func isEntry(form table.ValueForm, text string) bool {
	entry, err := table.Member(form, text)
	return err == nil && entry == strings.ToLower(text) && isPlain(text)
}

// listed reads a file where it is, if Postern would find in it just what postfwd does.
func (a attribute) listed(l *list) (expr, bool) {
	e := truth(fmt.Sprintf("listed(%s, %s)", tomltext.Quote(l.source), a.fact)).with(a.traits)
	e.needs = a.present | a.implied
	// An entry for a mailbox also matches its tags, and one for a name every address there.
	addresses := l.all(func(text string) bool { return isEntry(table.AddressValue, text) && !strings.Contains(text, "+") })
	words := l.all(func(text string) bool { return isEntry(table.DomainValue, text) && !strings.EqualFold(text, a.absent) })
	switch {
	case a.kind == mailbox:
		return and(e, relation(a.fact, "==", strings.TrimSuffix(a.fact, "address")+"base")), addresses
	case a.kind == hostName && a.selector != "":
		e.selector = &selector{a.selector, []string{l.source}}
		return e, words
	case a.kind == hostName:
		return e, words
	case a.present == hasLogin && addresses:
		return and(e, not(relation(a.fact, "contains", `"+"`))), true
	default:
		return and(e, not(relation(a.fact, "contains", `"@"`))), words
	}
}

// variableForm is $$item or $$(item).
var variableForm = regexp.MustCompile(`\$\$\s*(?:(\w+)|\((\w+)\))`)

// other returns the attribute that a value names, if it is nothing but that.
func (v value) other() (attribute, bool) {
	found := variableForm.FindStringSubmatch(v.text)
	if found == nil || found[0] != v.text {
		return attribute{}, false
	}
	return findAttribute(found[1] + found[2])
}

// seen is the text that postfwd would see.
func (a attribute) seen() string {
	if a.absent == "" {
		return a.fact
	}
	return fmt.Sprintf(`(%s == "" ? %q : %[1]s)`, a.fact, a.absent)
}

// compareWith compares two attributes, and takes a pattern for "equals", as postfwd's manual does.
func (a attribute) compareWith(op operator, b attribute) expr {
	same := relation(a.seen(), "==", b.seen()).with(a.traits | b.traits)
	if op == differs && a.kind != hostName && b.kind != hostName {
		// Here postfwd puts a backslash before such characters, and then finds the two unequal.
		same = and(same, not(relation(b.seen(), "matches", "`[^-@.\\w\\s]`")))
	}
	present := or(constant(a.absent != ""), not(a.empty()))
	if op == mismatches {
		return not(and(present, same))
	}
	return and(present, notIf(op == differs, same))
}

// comparePresence is for an attribute of which Postern knows only whether it is there.
func comparePresence(present expr, v value) (expr, error) {
	p, err := parsePattern(v.text)
	if err != nil || !v.op.takesPattern() || !p.anyText() && p.text != "^$" {
		return expr{}, fmt.Errorf("all that Postern knows of it is whether %s", present)
	}
	return notIf(p.anyText() == (v.op == mismatches), present), nil
}
