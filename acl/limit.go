package acl

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
)

// limit is a rule's limit table, compiled.
type limit struct {
	state.Limit
	by           []fact
	unit         config.Unit
	v4, v6       int  // prefix lengths
	perRecipient bool // two recipients of a message may get different answers
}

func (c *compiler) compileLimit(r *rule) {
	source := r.Limit
	l := &limit{Limit: state.Limit{Max: int64(source.Max), Per: time.Duration(source.Per)}, unit: source.Unit}
	r.limit = l
	// Counters are stored under the rule's name, so it must outlast edits to the file.
	if earlier, taken := c.limits[r.Name]; taken {
		c.problems.Addf(r.At("name"), "the limit at line %d has this name too, and they would share counters", earlier.Line)
	} else if !r.Has("name") {
		c.problems.Addf(r.Pos(), "a limit needs a name, under which its counters are kept")
	}
	c.limits[r.Name] = r.Pos()
	if l.Max < 1 {
		c.problems.Addf(source.At("max"), "limit.max must be 1 or more")
	}
	if l.Per < time.Second {
		c.problems.Addf(source.At("per"), `limit.per must be a second or more, as in "1h"`)
	}
	l.v4 = c.prefixLength(source, "ipv4_prefix", source.IPv4Prefix, 32, 32)
	l.v6 = c.prefixLength(source, "ipv6_prefix", source.IPv6Prefix, 64, 128)

	if !source.Has("by") {
		c.problems.Addf(source.Pos(), `a limit needs by, as in by = "client.login"; by = [] makes one counter for all`)
	}
	var needs need
	for _, name := range source.By {
		if _, err := c.vocabulary(name.Pos).Fact(name.Text); err != nil {
			c.problems.Addf(name.Pos, "limit.by: %v", err)
		}
		l.by = append(l.by, c.facts.byName[name.Text])
		needs |= c.facts.byName[name.Text].needs
	}
	if l.unit == config.Bytes {
		needs |= needSize
	}
	l.perRecipient = l.unit == config.Recipients || needs.any(needRecipient)
	r.needs |= needs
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

// value names the counter, and is false if a fact is empty: the mail of all who
// lack a login must not share one counter.
func (l *limit) value(w *walk) (string, bool) {
	if len(l.by) == 0 {
		return "all", true
	}
	parts := make([]string, len(l.by))
	for i, f := range l.by {
		if parts[i] = l.spell(w, f); parts[i] == "" {
			return "", false
		}
	}
	return strings.Join(parts, " "), true
}

// spell gives one name to all that a client can vary at will.
func (l *limit) spell(w *walk, f fact) string {
	text := f.Format(w)
	if text == "" && f.ofAuthor {
		// Or leaving From out would be a way round the limit.
		return "no author from " + cmp.Or(address.Fold(w.client.Login), ipText(w.client.IP))
	}
	switch delimiters := w.policy.config.RecipientDelimiter; f.kind {
	case addressFact:
		return address.ParseUnquoted(text).Untagged(delimiters).String()
	case localPartFact:
		return address.Address{Local: text}.Untagged(delimiters).Local
	case ipFact:
		ip, ok := address.ParseIP(text)
		bits := l.v6
		if ip.Is4() {
			bits = l.v4
		}
		if ok && bits < ip.BitLen() {
			network, _ := ip.Prefix(bits) // bits was checked at load
			return network.String()
		}
	}
	return text
}

// takeKey has a recipient only for a limit that counts each.
type takeKey struct {
	counter   state.Counter
	recipient address.Address
}

// take is an amount that this message has counted. It is given back when the
// last recipient that holds it is refused.
type take struct {
	key     takeKey
	amount  int64
	at      time.Time
	holders int
}

// count applies a limit. With peek it only asks.
func (w *walk) count(r *rule, peek bool) settlement {
	l := r.limit
	if slices.ContainsFunc(l.by, func(f fact) bool { return f.ofAuthor }) && len(w.header().All("From")) > 1 {
		return never(550, "5.7.1", "More than one From header") // RFC 5322 3.6
	}
	value, ok := l.value(w)
	if !ok || w.current.failed() {
		return settlement{detail: "does not apply: a fact that it counts by is empty"}
	}
	key := takeKey{counter: state.Counter{Rule: r.Name, Value: value}}
	if l.unit == config.Recipients {
		key.recipient = w.address
	}
	session, sessionKey := w.envelope.Session, ""
	if l.unit == config.Connections && session != nil {
		sessionKey = r.Name + "\x00" + value
	}
	if earlier := w.takes[key]; earlier != nil || sessionKey != "" && session.Counted[sessionKey] {
		w.hold(earlier)
		return settlement{applied: true, detail: value + " is counted already"}
	}

	t := &take{key: key, amount: 1, at: w.policy.services.Now()}
	if l.unit == config.Bytes {
		t.amount = w.content.Size
	}
	if t.amount > l.Max {
		return never(552, "5.3.4", fmt.Sprintf("Message larger than the limit of %d bytes in %s", l.Max, r.Limit.Per))
	}
	ask := w.policy.services.Counters.Take
	if peek {
		ask = w.policy.services.Counters.Peek
	}
	usage, err := ask(w.deadline.storeContext(), t.at, key.counter, l.Limit, t.amount)
	w.failOn(err)
	s := settlement{applied: true, defers: !usage.Allowed}
	if s.defers || w.tracing() {
		s.detail = fmt.Sprintf("%s has used %d of %d %s in %s", value, usage.Used, l.Max, l.unitName(), r.Limit.Per)
	}
	switch {
	case err != nil || peek || s.defers:
	case sessionKey != "": // a connection has happened, whatever becomes of its mail
		remember(&session.Counted, sessionKey, true)
	default:
		remember(&w.takes, key, t)
		w.hold(t)
	}
	return s
}

// never is for a message that a limit could not let through at any later try.
func never(code int, status, text string) settlement {
	return settlement{applied: true, defers: true, final: door.Reply{Code: code, Status: status, Text: text}}
}

func (l *limit) unitName() config.Unit {
	if l.unit == "" {
		return config.Messages
	}
	return l.unit
}

func (w *walk) hold(t *take) {
	if t != nil && !slices.Contains(w.rcpt.held, t) {
		t.holders++
		w.rcpt.held = append(w.rcpt.held, t)
	}
}

// giveBack undoes what a refused recipient has counted.
func (t *Transaction) giveBack(rcpt *recipient) {
	for _, held := range rcpt.held {
		if held.holders--; held.holders > 0 {
			continue
		}
		delete(t.takes, held.key)
		// It is due even when the client has hung up. If it fails, the amount
		// stays counted until it leaves the window, which is the safe side.
		if t.storeIsDown {
			continue
		}
		ctx := context.WithoutCancel(t.deadline.parent)
		err := t.policy.services.Counters.GiveBack(ctx, t.policy.services.Now(), held.key.counter, held.amount, held.at)
		t.storeIsDown = err != nil
	}
	rcpt.held = nil
}

// connections is the fact client.connections.
func (w *walk) connections() float64 {
	if w.openConnections == nil {
		count := 0
		if w.client.IP.IsValid() {
			var err error
			if count, err = w.policy.services.Connections.Count(w.deadline.context(), w.policy.services.Now(), w.client.IP); err != nil {
				w.failOn(err)
				return 0
			}
		}
		w.openConnections = &count
	}
	return float64(*w.openConnections)
}
