package postfwd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// match is the condition that all of the rule's items match.
func (p *pass) match() expr {
	macroOf := p.wholeMacros()
	byMacro := map[string][]expr{}
	tests := make([]expr, len(p.rule.items))
	for i, it := range p.rule.items {
		test, err := p.matchItem(it)
		if err != nil {
			test, p.incomplete = p.gap(it.key, err), true
		}
		tests[i], byMacro[macroOf[it.key]] = test, append(byMacro[macroOf[it.key]], test)
	}
	for i, it := range p.rule.items {
		if name := macroOf[it.key]; name != "" {
			tests[i] = p.names.name(name, and(byMacro[name]...))
		}
	}
	return behind(constant(true), and(tests...))
}

// wholeMacros gives, by key, the macros that can become named conditions. One
// cannot if the rule adds values to an item of it, since then either may match.
func (p *pass) wholeMacros() map[string]string {
	macroOf := map[string]string{}
	for _, m := range p.rule.macros {
		whole := !slices.ContainsFunc(m.items, func(it item) bool {
			return isDNSList(it.key) || macroOf[it.key] != "" || !slices.ContainsFunc(p.rule.items, it.equal)
		})
		for _, it := range m.items {
			if whole {
				macroOf[it.key] = m.name
			}
		}
	}
	return macroOf
}

// gap reports an item that cannot be carried over, and returns what stands in for it.
func (p *pass) gap(key string, err error) expr {
	p.rule.differs("The item %s is left out: %v.", key, err)
	return p.names.gap(p.rule.id+"_"+key, fmt.Sprintf("the item %s of the rule %s, at line %d.", key, p.rule.id, p.rule.line))
}

func (p *pass) matchItem(it item) (expr, error) {
	a, isText := findAttribute(it.key)
	v, isVariable := p.variables[it.key]
	switch {
	case isVariable && v.unknown != nil:
		return expr{}, v.unknown
	case isText:
		return p.matchText(a, it.values)
	case isDNSList(it.key):
		return p.matchDNSLists(it)
	case it.key == "client_address":
		return p.matchClient(it.values)
	}
	values, err := p.spread(it.values, nil)
	switch {
	case err != nil:
		return expr{}, err
	case isVariable:
		return p.matchVariable(it.key, v, values)
	case it.key == "protocol_state":
		return compareKnown(values, string(p.stage))
	}
	return anyOf(values, func(v value) (expr, error) { return p.compare(it.key, v) })
}

func (p *pass) compare(key string, v value) (expr, error) {
	switch key {
	case "time", "date", "days", "months":
		return p.compareTime(key, v)
	case "size":
		e, err := compareNumber("message.size", v)
		return e.with(readsSize), err
	case "server_port":
		if v.op.takesPattern() {
			return attribute{fact: "string(server.port)"}.compare(v)
		}
		return compareNumber("server.port", v)
	case "sasl_method":
		login, _ := findAttribute("sasl_username")
		return comparePresence(not(login.empty()), v)
	case "encryption_protocol", "encryption_cipher":
		return comparePresence(truth("client.tls"), v)
	case "reverse_client_name":
		return expr{}, errors.New("the nearest fact is client.name, which is empty unless the name is confirmed")
	case "recipient_count":
		return expr{}, errors.New("each recipient is judged alone in Postern; Postfix's smtpd_recipient_limit caps their number")
	}
	return expr{}, errors.New("there is no such fact in Postern")
}

func (p *pass) matchText(a attribute, values []value) (expr, error) {
	var tests []expr
	values, err := p.spread(values, func(op operator, l *list) bool {
		test, usable := a.listed(l)
		if usable && op == equals {
			tests = append(tests, test)
		}
		return usable && op == equals
	})
	if err != nil {
		return expr{}, err
	}
	var texts []string
	var others []value
	for _, v := range values {
		if v.op == equals && v.text != "" && !strings.HasPrefix(v.text, "!!") && !strings.Contains(v.text, "$$") {
			texts = append(texts, v.text)
		} else {
			others = append(others, v)
		}
	}
	equal, err := a.among(texts)
	if err != nil {
		return expr{}, err
	}
	rest, err := anyOf(others, func(v value) (expr, error) {
		b, named := v.other()
		if !named || v.op != equals && v.op != differs && !v.op.takesPattern() {
			return a.compare(v)
		}
		if v.op.takesPattern() {
			p.rule.differs("Here the two items must be equal, as postfwd's manual says. postfwd itself takes %s for a pattern, so a part of the text was enough.", v.text)
		}
		return a.compareWith(v.op, b), nil
	})
	p.notes[noteSpelling] = true
	return or(append(tests, equal, rest)...), err
}
