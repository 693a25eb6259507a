package postfwd

import (
	"fmt"
	"strings"
)

// template turns each $$item of a reply or a header into a fact in braces.
func (p *pass) template(text string, match expr) (template string, traits trait) {
	if !isPlain(strings.ReplaceAll(text, "\t", " ")) {
		p.rule.differs("In a reply, Postern shows each character that is not plain ASCII as a question mark.")
	}
	template = variableForm.ReplaceAllStringFunc(strings.ReplaceAll(text, "{", "{{"), func(written string) string {
		found := variableForm.FindStringSubmatch(written)
		shown, reads, known := p.show(found[1]+found[2], match)
		if !known {
			p.rule.differs("%s is left out of the text: Postern has no such fact to show there.", written)
		}
		traits |= reads
		return shown
	})
	return template, traits
}

func (p *pass) show(name string, match expr) (shown string, reads trait, known bool) {
	a, isText := findAttribute(name)
	switch v, isVariable := p.variables[name]; {
	case isVariable:
		fact, reads, err := p.sum(name, v)
		if err != nil || !v.summed || len(v.terms) == 0 {
			return "", 0, false
		}
		return "{" + fact + "}", reads, true
	case isText:
		p.notes[noteReplies] = true
		return "{" + a.fact + "}", a.traits, true
	case name == "client_address":
		return "{client.ip}", 0, true
	case name == "protocol_state":
		return string(p.stage), 0, true
	case name == "size" && match.traits&readsSize != 0: // or the rule would have to wait for the message
		return "{message.size}", readsSize, true
	case name == "rblcount" || name == "rhsblcount":
		terms := p.hitCount(name)
		if p.rule.settings[name] != "all" || len(terms) == 0 {
			_, count := variable{terms: terms}.bounds()
			return numberText(count), 0, true
		}
		fact, _, err := p.sum(p.rule.id+"_lists", variable{terms: terms})
		return "{" + fact + "}", 0, err == nil
	case name == "dnsbltext":
		return p.showListings(), 0, true
	}
	return "", 0, false
}

func (p *pass) showListings() string {
	var texts []string
	for _, l := range p.listed {
		if l.check != nil {
			texts = withOnce(texts, "{"+l.check.fact()+".text}")
		}
	}
	if len(p.listed) == 1 && len(texts) == 1 && p.rule.settings[counterOf(p.listed[0].key)] != "all" {
		return fmt.Sprintf("%s:%s:<%s>", p.listed[0].key, p.listed[0].zone, texts[0])
	}
	if len(texts) > 0 {
		p.rule.differs("In the place of $$dnsbltext, the text has the words of each list that has the client, but not the lists' names.")
	}
	return strings.Join(texts, " ")
}
