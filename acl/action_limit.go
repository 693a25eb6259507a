package acl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
)

// limit is a rule's limit table, compiled.
type limit struct {
	max      func(*trial) int64
	per      time.Duration
	by       []fact
	byAuthor bool // one of them is read from the From header
	byLogin  bool // it is by the login alone
	distinct *fact
	lock     config.LockTime
	unit     config.Unit
	v4, v6   int // prefix lengths
}

func compileLimit(c *compiler, r *rule) deed {
	c.compileOver(r)
	source := r.Limit
	l := &limit{max: c.compileMax(r), per: time.Duration(source.Per), unit: cmp.Or(source.Unit, config.Messages)}
	// Counters are stored under the rule's name, so it must outlast edits to the file.
	if earlier, taken := c.limits[r.Name]; taken {
		c.problems.Addf(r.At("name"), "the limit at %s has this name too, and they would share counters", earlier)
	} else if !r.Has("name") {
		c.problems.Addf(r.Pos(), "a limit needs a name, under which its counters are kept")
	}
	c.limits[r.Name] = r.Pos()
	if l.per < time.Second {
		c.problems.Addf(source.At("per"), `limit.per must be a second or more, as in "1h"`)
	}
	l.v4 = c.prefixLength(source, "ipv4_prefix", source.IPv4Prefix, 32, 32)
	l.v6 = c.prefixLength(source, "ipv6_prefix", source.IPv6Prefix, 64, 128)

	if !source.Has("by") {
		c.problems.Addf(source.Pos(), `a limit needs by, as in by = "client.login"; by = [] makes one counter for all`)
	}
	read := func(key string, name tomlfile.Entry) fact {
		if _, err := c.vocabulary(name.Pos).Fact(name.Text); err != nil {
			c.problems.Addf(name.Pos, "limit.%s: %v", key, err)
		}
		f := c.facts.byName[name.Text]
		l.byAuthor = l.byAuthor || f.ofAuthor
		r.needs |= f.needs
		r.forEach = r.forEach || f.needs.any(needRecipient)
		return f
	}
	for _, name := range source.By {
		l.by = append(l.by, read("by", name))
	}
	perRecipient := func(f fact) bool { return f.needs.any(needRecipient) }
	if perRecipient(c.facts.byName[source.Max.Setting]) && !slices.ContainsFunc(l.by, perRecipient) {
		c.warnings.Addf(source.At("max"), `%s is looked up for the recipient, but the limit does not count by the recipient; give the setting for = "login" or "sender"`, source.Max.Setting)
	}
	l.byLogin, l.lock = slices.Equal(source.By.Strings(), []string{"client.login"}), source.Lock
	if source.Has("lock") && time.Duration(l.lock) < time.Second {
		c.problems.Addf(source.At("lock"), `limit.lock must be a second or more, as in "24h", or "forever"`)
	}
	if source.Has("distinct") {
		l.distinct = new(read("distinct", tomlfile.Entry{Text: strings.TrimSpace(source.Distinct), Pos: source.At("distinct")}))
		if source.Has("unit") {
			c.problems.Addf(source.At("unit"), "a limit counts either a unit or distinct values; leave one out")
		}
	}
	if l.unit == config.Bytes {
		r.needs |= needSize
	}
	if l.unit == config.Recipients || l.distinct != nil && l.distinct.needs.any(needRecipient) {
		r.forEach = true
		if r.action.ends == door.Defer {
			r.room = l.max
		}
	}
	return l.count
}

// compileOver gives the rule a row of its own, if it does not end the walk as the table says.
func (c *compiler) compileOver(r *rule) {
	own := *r.action
	switch r.Limit.Over {
	case config.OverHold:
		own.ends, r.action = door.Hold, &own
		if r.Has("reply") {
			c.problems.Addf(r.At("reply"), "a limit that holds has no use for the key reply")
		}
	case config.OverReject:
		own.ends, r.action = door.Reject, &own
		c.compileReply(r, door.Reply{Code: 550, Status: "5.7.1", Text: "Rate limit reached: " + r.Name})
	default:
		c.compileReply(r, door.Reply{Code: 450, Status: "4.7.1", Text: "Rate limit reached, try again later: " + r.Name})
	}
}

func (c *compiler) compileMax(r *rule) func(*trial) int64 {
	most, at := r.Limit.Max, r.Limit.At("max")
	if most.Setting == "" {
		if most.Fixed < 1 {
			c.problems.Addf(at, "limit.max must be 1 or more")
		}
		return func(*trial) int64 { return int64(most.Fixed) }
	}
	f, err := c.vocabulary(at).Fact(most.Setting)
	if err != nil {
		c.problems.Addf(at, "limit.max: %v", err)
	} else if f.Number == nil {
		c.problems.Addf(at, "limit.max: the default of %s must be a number", most.Setting)
	}
	needs := c.facts.byName[most.Setting].needs
	r.needs |= needs
	r.forEach = r.forEach || needs.any(needRecipient)
	return func(t *trial) int64 { return int64(max(0, min(f.Number(t), 1<<53))) }
}

func (c *compiler) prefixLength(source *config.Limit, key string, given, usual, longest int) int {
	if !source.Has(key) {
		return usual
	}
	if given < 1 || given > longest {
		c.problems.Addf(source.At(key), "limit.%s must be from 1 to %d", key, longest)
	}
	return given
}

func (l *limit) count(t *trial) effect {
	// Mail programs differ on which of two they show (RFC 5322 3.6 allows one).
	if l.byAuthor && len(t.header().All("From")) > 1 {
		return effect{reply: door.Reply{Code: 550, Status: "5.7.1", Text: "More than one From header"}}
	}
	value, known := l.value(t)
	if !known || t.failed() {
		return effect{idle: true, detail: "a fact that it counts by is empty"}
	}
	most := l.max(t)
	if t.failed() {
		return effect{}
	}
	if most == 0 { // so no wait would help
		return effect{reply: door.Reply{Code: 550, Status: "5.7.1", Text: "No mail is allowed: " + safetext.Reply(t.rule.Name)}}
	}
	if lock, found := l.lockOn(t, value); found || t.failed() {
		return effect{detail: describeLock(lock)}
	}
	if l.distinct != nil {
		return l.countDistinct(t, value, most)
	}
	return l.countUnit(t, value, most)
}

// countDistinct gives nothing back: another message from the same network may
// have passed on the strength of this one.
func (l *limit) countDistinct(t *trial, value string, most int64) effect {
	member := l.spell(t, *l.distinct)
	if member == "" || t.failed() {
		return effect{idle: true, detail: "the fact that it counts is empty"}
	}
	ask := t.policy.services.Counters.TakeDistinct
	if t.dry {
		ask = t.policy.services.Counters.PeekDistinct
	}
	usage, err := ask(t.forStore(), t.now(), state.Counter{Rule: t.rule.Name, Value: value}, state.Limit{Max: most, Per: l.per}, member)
	t.failOn(err)
	return l.judge(t, value, usage, most, "values of "+t.rule.Limit.Distinct)
}

// judge turns a counter's answer into the rule's effect.
func (l *limit) judge(t *trial, value string, usage state.Usage, most int64, counted string) effect {
	if t.failed() {
		return effect{}
	}
	l.noteClient(t, value)
	e := effect{passes: usage.Allowed}
	if !e.passes || t.tracing {
		e.detail = fmt.Sprintf("%s has used %d of %d %s in %s", value, usage.Used, most, counted, t.rule.Limit.Per)
	}
	if !e.passes {
		l.lockOut(t, value, e.detail)
	}
	return e
}

func (l *limit) countUnit(t *trial, value string, most int64) effect {
	wanted := &take{key: takeKey{counter: state.Counter{Rule: t.rule.Name, Value: value}}, amount: 1, at: t.now()}
	switch l.unit {
	case config.Recipients:
		wanted.key.recipient = t.address
	case config.Bytes:
		wanted.amount = t.content.Size
	}
	if wanted.amount > most { // so no wait would help
		text := fmt.Sprintf("Message larger than the limit of %d bytes in %s", most, t.rule.Limit.Per)
		return effect{reply: door.Reply{Code: 552, Status: "5.3.4", Text: text}}
	}
	session, sessionKey := t.envelope.Session, ""
	if l.unit == config.Connections && session != nil {
		sessionKey = t.rule.Name + "\x00" + value
	}
	if earlier := t.tally.takes[wanted.key]; earlier != nil || sessionKey != "" && session.Counted[sessionKey] {
		t.tally.hold(t.rcpt, earlier)
		return effect{passes: true, detail: value + " is counted already"}
	}

	e := l.judge(t, value, l.ask(t, wanted, most), most, string(l.unit))
	switch {
	case t.failed() || t.dry || !e.passes:
	case sessionKey != "": // a connection has happened, whatever becomes of its mail
		remember(&session.Counted, sessionKey, true)
	default:
		t.tally.hold(t.rcpt, wanted)
	}
	return e
}

func (l *limit) ask(t *trial, wanted *take, most int64) state.Usage {
	ask := t.policy.services.Counters.Take
	if t.dry {
		ask = t.policy.services.Counters.Peek
	}
	usage, err := ask(t.forStore(), wanted.at, wanted.key.counter, state.Limit{Max: most, Per: l.per}, wanted.amount)
	t.failOn(err)
	return usage
}

// value names the counter, and is false if a fact is empty: the mail of all who
// lack a login must not share one counter.
func (l *limit) value(t *trial) (string, bool) {
	if len(l.by) == 0 {
		return "all", true
	}
	parts := make([]string, len(l.by))
	for i, f := range l.by {
		parts[i] = l.spell(t, f)
	}
	return strings.Join(parts, " "), !slices.Contains(parts, "")
}

// spell gives one name to all that a client can vary at will.
func (l *limit) spell(t *trial, f fact) string {
	text := f.Format(t)
	if text == "" && f.ofAuthor {
		// Or leaving From out would be a way round the limit.
		return "no author from " + cmp.Or(address.Fold(t.client.Login), l.network(ipText(t.client.IP)))
	}
	switch delimiters := t.policy.config.RecipientDelimiter; f.kind {
	case addressFact:
		return address.ParseUnquoted(text).Untagged(delimiters).String()
	case localPartFact:
		return address.Address{Local: text}.Untagged(delimiters).Local
	case ipFact:
		return l.network(text)
	case asnFact:
		return strings.TrimPrefix(text, "0")
	}
	return text
}

func (l *limit) network(text string) string {
	ip, ok := address.ParseIP(text)
	bits := l.v6
	if ip.Is4() {
		bits = l.v4
	}
	if !ok || bits >= ip.BitLen() {
		return text
	}
	network, _ := ip.Prefix(bits) // bits was checked at load
	return network.String()
}
