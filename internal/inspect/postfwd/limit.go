package postfwd

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// rate is the argument of rate(), rcpt() or size(): ITEM/MAX/SECONDS/ACTION.
type rate struct {
	item   string
	by     attribute
	most   uint64
	per    tomlfile.Duration
	action string
}

func (p *pass) parseRate(argument string) (rate, error) {
	parts := strings.SplitN(strings.TrimPrefix(argument, "$$"), "/", 4)
	if len(parts) < 4 || parts[3] == "" {
		return rate{}, errors.New("it is not ITEM/MAX/SECONDS/ACTION")
	}
	most, errMost := strconv.ParseUint(parts[1], 10, 53)
	seconds, errSeconds := strconv.ParseUint(parts[2], 10, 31)
	r := rate{item: parts[0], most: most, per: tomlfile.Duration(time.Duration(seconds) * time.Second), action: parts[3]}
	by, known := findAttribute(r.item)
	if r.item == "client_address" {
		by, known = attribute{fact: "client.ip"}, true
	}
	_, isVariable := p.variables[r.item]
	word, _ := splitAction(r.action)
	switch r.by = by; {
	case errMost != nil || errSeconds != nil || most == 0 || seconds == 0:
		return r, errors.New("its maximum and its seconds must be whole numbers above 0")
	case !known || isVariable:
		return r, fmt.Errorf("there is no fact in Postern like %s to count by", r.item)
	case commandForm.MatchString(r.action) || !refuses(r.action) && word != "HOLD":
		return r, errors.New("a limit of Postern's can only defer, reject or hold. To watch a limit, give it shadow = true")
	}
	return r, nil
}

// unit says what a command counts at this stage, or "" if that is left to a later one.
func (p *pass) unit(cmd string) string {
	later := slices.ContainsFunc(p.stages[slices.Index(p.stages, p.stage)+1:], p.rule.isFor)
	switch {
	case cmd == "rate" && p.stage != atRcpt:
		return "messages"
	case cmd == "rate", cmd == "rcpt" && p.stage != atRcpt:
		return "recipients"
	case cmd == "rcpt" && !later:
		p.rule.differs("This never counts in postfwd, and so it is left out: at RCPT, Postfix gives the number of recipients as 0.")
	case cmd == "size" && p.stage == atEnd:
		return "bytes"
	case cmd == "size" && !later:
		p.rule.differs("At %s, postfwd adds up the sizes that clients declare, each time that it is asked. Here a message counts once, with its true size.", p.stage)
		return "bytes"
	}
	return ""
}

func (p *pass) limit(name, cmd, argument string, match expr) {
	cmd, keepsCase := strings.CutSuffix(cmd, "5321")
	unit := p.unit(cmd)
	r, err := p.parseRate(argument)
	switch {
	case unit == "":
		p.block.applies = false
		return
	case err != nil || p.incomplete:
		p.leaveOutLimit(r, err)
		return
	case len(p.written[deed{p.rule, name}]) > 0:
		p.rule.differs(`This counts each recipient once. postfwd counts each time that Postfix asks, and this file also has rules for %s. `+
			`If Postfix asked only then, write unit = "%s".`, p.stage, unit)
		return
	case keepsCase && r.by.kind != hostName && r.item != "client_address" && r.by.present != hasHelo:
		p.rule.differs("Here Ann@ and ann@ share one counter.")
	}
	if slices.ContainsFunc(p.rules[:p.index], func(other *rule) bool { return other.id == p.rule.id && sameCounter(other.action, p.rule.action) }) {
		p.rule.differs("This has a counter of its own. In postfwd it shares one with the rule above that has the same id and the same limit.")
	}
	p.notes[noteLimits], p.notes[noteSizeLimits] = true, p.notes[noteSizeLimits] || unit == "bytes"
	p.notes[noteRcptLimits] = p.notes[noteRcptLimits] || cmd == "rcpt"

	o, over := output{name: name, action: "limit"}, "hold"
	if refuses(r.action) {
		refusal := p.refusal(r.action, match)
		o.reply, over = refusal.reply, refusal.action
	}
	o.more = r.table(strconv.Quote(r.by.fact), unit, over)
	p.write(o, match)
	p.reviewRecipient(r.by.traits)

	// postfwd takes an empty value for one more value, and Postern does not count it.
	if p.applies(match).needs&r.by.present == r.by.present {
		return
	}
	o.name, o.more = name+" without "+r.item, r.table("[]", unit, over)
	p.write(o, and(match, r.by.empty()))
	p.remark("postfwd has one counter for all the mail whose %s is %s. The second rule does the same; delete it if you never meant that.",
		r.item, cmp.Or(r.by.absent, "empty"))
}

func sameCounter(a, b string) bool {
	key := func(action string) []string {
		_, argument := command(action)
		parts := strings.Split(argument, "/")
		return parts[:min(3, len(parts))]
	}
	return slices.Equal(key(a), key(b))
}

func (p *pass) leaveOutLimit(r rate, err error) {
	if err != nil {
		p.rule.differs("This limit is left out: %v.", err)
	} else {
		p.rule.differs("So the whole limit is left out.")
	}
	// If it refused, the rules below can do its mail no more harm.
	if r.action != "" && !refuses(r.action) {
		p.skipUnknown("the mail that is over the limit, and so skips the rules below the rule")
	}
}

func (r rate) table(by, unit, over string) [2]string {
	text := fmt.Sprintf("{ by = %s, max = %d, per = %q, unit = %q", by, r.most, r.per, unit)
	if r.by.fact == "client.ip" {
		text += ", ipv6_prefix = 128"
	}
	if over != "defer" {
		text += fmt.Sprintf(", over = %q", over)
	}
	return [2]string{"limit", text + " }"}
}
