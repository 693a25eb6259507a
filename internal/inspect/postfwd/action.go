package postfwd

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/message"
)

// perform carries over an action for the mail that reaches the rule in hand and meets match.
func (p *pass) perform(name, action string, match expr) {
	if p.applies(match).never() {
		return
	}
	p.block.applies = true
	switch cmd, argument := command(action); cmd {
	case "":
		p.answer(name, action, match)
	case "jump":
		p.jump(argument, match)
	case "set":
		p.set(argument, match)
	case "score":
		p.score(argument, match)
	case "rate", "rcpt", "size", "rate5321", "rcpt5321", "size5321":
		p.limit(name, cmd, argument, match)
	case "note", "debug":
		if argument != "" && cmd == "note" && !p.incomplete {
			p.write(output{name: name, action: "log"}, match)
		}
	case "ask":
		p.rule.differs(`This is left out. To ask another policy server, add a check with type = "policy" and a rule that reads it; see docs/plugins.md.`)
		if strings.Count(argument, ":") < 2 { // no answer is ignored
			p.skipRest(name, match)
		} else {
			p.skipUnknown("the mail whose answer is not ignored by the rule")
		}
	case "wait", "mail", "sendmail", "quit":
		p.rule.differs("This is left out: Postern has no action like %s().", cmd)
	default:
		p.rule.differs("This is left out: postfwd takes it for a command %s(), and ignores it unless a plugin has that.", cmd)
	}
}

// splitAction gives the first word of an action of access(5), in capitals, and the rest.
func splitAction(action string) (word, text string) {
	action = strings.TrimSpace(action)
	end := strings.IndexAny(action+" ", " \t")
	word, text = strings.ToUpper(action[:end]), strings.TrimSpace(action[end:])
	if word == "PERMIT" || text == "" && strings.Trim(word, "0123456789") == "" { // all digits means OK
		word = "OK"
	}
	return word, text
}

func passes(action string) bool {
	word, _ := splitAction(action)
	return word == "OK" || word == "DUNNO"
}

// answer is for an action that postfwd hands to Postfix, which ends postfwd's rules.
func (p *pass) answer(name, action string, match expr) {
	word, text := splitAction(action)
	switch {
	case (refuses(action) || word == "DISCARD") && p.incomplete:
		p.rule.differs("So the whole rule is left out, and the rules below now see the mail that it stopped.")
	case refuses(action):
		refusal := p.refusal(action, match)
		p.end(output{name: name, action: refusal.action, reply: refusal.reply}, match)
	case word == "DISCARD":
		p.noteWholeMessage(word, match)
		p.end(output{name: name, action: "discard"}, match)
	case word == "HOLD":
		p.notes[noteHold] = true
		p.noteWholeMessage(word, match)
		p.endLast(output{name: name, action: "hold"}, match, &p.holds)
	case word == "OK":
		p.notes[noteOK] = true
		p.endLast(output{name: name, action: "accept"}, match, &p.accepts)
	case word == "DUNNO" && p.applies(match).always(), word == "DUNNO" && p.index == len(p.rules)-1:
		p.skipRest(name, match)
		p.remark("This ends the imported rules.")
	case word == "DUNNO" || word == "WARN" || word == "INFO":
		p.leave(output{name: name, action: "log"}, match)
	case word == "PREPEND":
		p.leave(p.prepend(name, text, match), match)
	default:
		p.rule.differs("The action is left out, and the rule only logs: %s.", whyNotAction(word))
		p.leave(output{name: name, action: "log"}, match)
	}
}

func whyNotAction(word string) string {
	switch word {
	case "REDIRECT":
		return "the nearest action is replace_recipient, which changes one recipient and not all"
	case "FILTER", "BCC", "DEFER_IF_REJECT":
		return "only Postfix can carry out " + word
	}
	if word[0] >= '0' && word[0] <= '9' {
		return "Postern gives no reply code " + word
	}
	return strings.ToLower(word) + ` is a restriction or a restriction class of Postfix's. If it greylists, write action = "greylist"`
}

func (p *pass) prepend(name, text string, match expr) output {
	field, _, found := strings.Cut(text, ":")
	header, traits := p.template(text, match)
	switch {
	case p.stage == atEnd && !p.rule.isFor(atRcpt):
		p.rule.differs("The header is left out, and the rule only logs: Postfix adds none at the end of the data.")
	case !found || !message.ValidName(field) || strings.ContainsAny(field, "${"):
		p.rule.differs(`The header is left out, and the rule only logs: it does not begin with a name and a ":".`)
	case traits&readsRecipient != 0:
		p.rule.differs("The header is left out, and the rule only logs: Postern puts no recipient's name in a header, since the others would see it.")
	default:
		p.noteWholeMessage("PREPEND", match)
		return output{name: name, action: "header", more: [2]string{"header", tomltext.Quote(header)}}
	}
	return output{name: name, action: "log"}
}

func (p *pass) noteWholeMessage(word string, match expr) {
	if match.traits&readsRecipient != 0 && word != "PREPEND" {
		p.rule.differs("Postfix applies %s to all the recipients of a message. Here it is only for those that match.", word)
	}
	p.notes[noteRecipients] = p.notes[noteRecipients] || p.applies(match).traits&readsRecipient != 0
}

// end writes a rule that ends Postern's walk, as it ended postfwd's rules.
func (p *pass) end(o output, match expr) {
	// At RCPT, Postern passes over a rule that needs the size, and a refusal below would come
	// first. It may, if this rule would have refused for good and postfwd was not waiting either.
	if match.traits&readsSize == 0 || o.action == "reject" && p.stage == atRcpt {
		p.write(o, match)
		return
	}
	p.writeAndSkip(o, match)
}

// endLast is end for an action after which postfwd was still asked at the later stages.
func (p *pass) endLast(o output, match expr, waiting *[]*block) {
	// A rule in shadow ends nothing.
	if len(p.stages) == 1 && p.applies(match).traits&readsGap == 0 {
		p.end(o, match)
		return
	}
	if len(p.stages) == 1 {
		p.leave(o, match)
		return
	}
	here, last := p.block, &block{rule: p.rule, applies: true}
	p.block = last
	answered := p.writeAndSkip(o, match)
	if p.block = here; len(last.rules) > 0 {
		*waiting = append(*waiting, last)
		p.remark("The imported rules for %s pass over %s. Its action is at the end of this file.", p.stage, describeMail(answered))
	}
}

// leave writes a rule after which Postern's walk goes on, but not the imported rules.
func (p *pass) leave(o output, match expr) {
	p.remark("The imported rules below pass over %s.", describeMail(p.writeAndSkip(o, match)))
}

func (p *pass) writeAndSkip(o output, match expr) (answered expr) {
	applies, going := p.spelledOut(match), p.stillGoing()
	answered = p.skipRest(o.name, match)
	p.writeOnce(o, applies, behind(going, answered))
	return answered
}

func (p *pass) write(o output, match expr) {
	p.writeOnce(o, p.spelledOut(match), p.applies(match))
}

// writeOnce writes a rule, unless the one for an earlier stage covers the same mail.
func (p *pass) writeOnce(o output, applies, when expr) {
	d := deed{p.rule, o.name}
	if slices.ContainsFunc(p.written[d], applies.implies) || p.stage == atEnd && o.action == "header" {
		return
	}
	if len(p.written[d]) > 0 && o.action == "log" {
		return
	}
	p.written[d] = append(p.written[d], applies)
	if o.action != "log" {
		p.reviewRecipient(when.traits)
	}
	p.notes[noteSize] = p.notes[noteSize] || when.traits&readsSize != 0 && p.stage != atEnd
	if o.shadow = when.traits&readsGap != 0 && o.action != "log"; o.shadow {
		var gaps []string
		for _, d := range p.names.readBy(when.String()) {
			if d.gap {
				gaps = append(gaps, d.fact())
			}
		}
		p.remark("This is in shadow until you fill in %s.", strings.Join(gaps, ", "))
	}
	o.name, o.when = p.ruleName(o.name), when
	p.block.rules = append(p.block.rules, o)
}

func (p *pass) reviewRecipient(read trait) {
	if p.stage != atRcpt && read&readsRecipient != 0 {
		p.rule.differs("At %s, postfwd sees a recipient only if the message has just one. Here each recipient is judged.", p.stage)
	}
}

// ruleName gives each rule a name of its own, which a limit must have.
func (im *importer) ruleName(wish string) string {
	name := wish
	for i := 2; im.ruleNames[name]; i++ {
		name = wish + " " + strconv.Itoa(i)
	}
	im.ruleNames[name] = true
	return name
}

var (
	refusalCode = regexp.MustCompile(`^[45][0-5]\d$`)
	statusCode  = regexp.MustCompile(`^[245](\.\d{1,3}\.\d{1,3})(?:\s+|$)`)
)

func refuses(action string) bool {
	word, _ := splitAction(action)
	return word == "REJECT" || word == "DEFER" || word == "DEFER_IF_PERMIT" || refusalCode.MatchString(word)
}

type refusal struct{ action, reply string }

// refusal has the codes and the words that a Postfix with stock settings fills in.
func (p *pass) refusal(action string, match expr) refusal {
	code, text := splitAction(action)
	status, usualText := ".7.1", "Access denied"
	switch code {
	case "REJECT":
		code = "554"
	case "DEFER":
		code = "450"
	case "DEFER_IF_PERMIT":
		code, usualText = "450", "Service unavailable"
		p.notes[noteDeferIfPermit] = true
	}
	if found := statusCode.FindStringSubmatch(text); found != nil {
		status, text = found[1], text[len(found[0]):]
	}
	text, _ = p.template(text, match)
	if strings.TrimSpace(text) == "" {
		text = usualText
	}
	return refusal{map[byte]string{'4': "defer", '5': "reject"}[code[0]], code + " " + code[:1] + status + " " + text}
}
