package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/condition"
	"github.com/postern/postern/internal/policy/door"
)

// fact is a value that rules can read, and what it takes to know it.
type fact struct {
	condition.Fact[*walk]
	needs    need
	kind     factKind
	ofAuthor bool
	check    string             // the check that it comes from, if any
	why      func(*walk) string // its reason, for explain
}

// factKind says how a fact's values are spelt, listed and counted.
type factKind int

const (
	plainFact factKind = iota
	ipFact
	domainFact
	heloFact
	loginFact
	localPartFact
	addressFact
)

// factTable is every fact of one policy.
type factTable struct {
	byName     map[string]fact
	vocabulary map[string]condition.Fact[*walk] // the same, as conditions read them
}

func newFactTable(checks map[string]*configured.Check) factTable {
	t := factTable{byName: map[string]fact{}, vocabulary: map[string]condition.Fact[*walk]{}}

	t.text("client.ip", ipFact, needClient, func(w *walk) string { return ipText(w.client.IP) })
	t.text("client.name", domainFact, needClient, func(w *walk) string { return address.Domain(w.client.Name) })
	t.text("client.helo", heloFact, needClient, func(w *walk) string { return address.Domain(w.client.Helo) })
	t.text("client.login", loginFact, needClient, func(w *walk) string { return address.Fold(w.client.Login) })
	t.flag("client.tls", needClient, func(w *walk) bool { return w.client.TLS })
	t.flag("client.trusted", 0, func(w *walk) bool { return w.trusted })
	t.number("client.connections", needConnections, (*walk).connections)

	t.text("peer.ip", ipFact, 0, func(w *walk) string { return ipText(w.envelope.Peer.IP) })
	t.text("peer.proxy", ipFact, 0, func(w *walk) string { return ipText(w.envelope.Peer.Proxy) })
	t.text("peer.relay", plainFact, 0, func(w *walk) string { return w.relayName() })
	t.number("server.port", 0, func(w *walk) float64 { return float64(w.envelope.Peer.Port) })

	t.address("sender", 0, func(w *walk) address.Address { return w.envelope.Sender })
	t.address("recipient", needRecipient, func(w *walk) address.Address { return w.address })
	t.flag("recipient.external", needRecipient, func(w *walk) bool { return w.external })
	t.address("header_from", needHeader, (*walk).author)
	t.number("message.size", needSize, func(w *walk) float64 { return float64(w.content.Size) })

	t.addAuthentication()
	for name, c := range checks {
		t.addCheck(name, c)
	}
	return t
}

func (t factTable) text(name string, kind factKind, needs need, read func(*walk) string) {
	t.add(name, fact{Fact: condition.Fact[*walk]{Text: read, Literal: kind.spell}, needs: needs, kind: kind})
}

func (t factTable) flag(name string, needs need, read func(*walk) bool) {
	t.add(name, fact{Fact: condition.Fact[*walk]{Flag: read}, needs: needs})
}

func (t factTable) number(name string, needs need, read func(*walk) float64) {
	t.add(name, fact{Fact: condition.Fact[*walk]{Number: read}, needs: needs})
}

func (t factTable) address(name string, needs need, read func(*walk) address.Address) {
	t.text(name+".address", addressFact, needs, func(w *walk) string { return read(w).Folded().String() })
	t.text(name+".local", localPartFact, needs, func(w *walk) string { return read(w).Folded().Local })
	t.text(name+".domain", domainFact, needs, func(w *walk) string { return read(w).Domain })
}

// add registers a fact. Conditions get it with a reader that tells the trace.
func (t factTable) add(name string, f fact) {
	f.ofAuthor = strings.HasPrefix(name, "header_from.")
	t.byName[name] = f
	traced := f.Fact
	traced.Text = withTrace(name, f, f.Text)
	traced.Flag = withTrace(name, f, f.Flag)
	traced.Number = withTrace(name, f, f.Number)
	traced.Texts = withTrace(name, f, f.Texts)
	t.vocabulary[name] = traced
}

func withTrace[T any](name string, f fact, read func(*walk) T) func(*walk) T {
	if read == nil {
		return nil
	}
	return func(w *walk) T {
		if w.tracing() {
			reading := door.Reading{Name: name, Value: f.Format(w)}
			if f.why != nil {
				reading.Reason = f.why(w)
			}
			w.traceReading(reading)
		}
		return read(w)
	}
}

// needs is what it takes to read these facts and functions.
func (t factTable) needs(names []string) need {
	var all need
	for _, name := range names {
		if all |= t.byName[name].needs; name == condition.HeaderFunc {
			all |= needHeader
		}
	}
	return all
}

// spell gives a literal the one spelling that facts of this kind have.
func (k factKind) spell(literal string) (string, error) {
	switch {
	case literal == "" || k == plainFact:
		return literal, nil
	case k == ipFact:
		if ip, ok := address.ParseIP(literal); ok {
			return ip.String(), nil
		}
		return "", fmt.Errorf("is never %q, which is not an IP address; for a network, use listed(%[1]q, client.ip)", literal)
	case k == addressFact:
		return address.Parse(literal).Folded().String(), nil
	case k == loginFact || k == localPartFact:
		return address.Fold(literal), nil
	default:
		return address.Domain(literal), nil
	}
}

func ipText(ip netip.Addr) string {
	if !ip.IsValid() {
		return ""
	}
	return ip.String()
}

func (s standing) relayName() string {
	if s.relay == nil {
		return ""
	}
	return s.relay.name
}

func (t *Transaction) header() message.Header {
	if t.content.Message == nil {
		return nil
	}
	return t.content.Message.Header
}

// author is the From address, or the null address unless there is exactly one.
func (w *walk) author() address.Address {
	w.needWholeHeader()
	from, _ := w.header().From()
	return from
}

// needWholeHeader keeps a rule from passing on the part of a header that it was shown.
func (w *walk) needWholeHeader() {
	if w.content.HeaderCut {
		w.fail(&fault{
			cause:  "the MTA has cut the headers short, and the rule needs the rest",
			reply:  door.Reply{Code: 552, Status: "5.3.4", Text: "The message's headers are too long to be checked"},
			theirs: true,
		})
	}
}

// vocabulary is what a condition or template written at some line may name.
func (c *compiler) vocabulary(at tomlfile.Pos) condition.Vocabulary[*walk] {
	return condition.Vocabulary[*walk]{
		Facts:  c.facts.vocabulary,
		Header: headerReader,
		Listed: func(entries []string) func(*walk, string) bool { return c.listedReader(entries, at) },
		Lookup: c.lookupReader,
	}
}

func headerReader(name string) (func(*walk) string, error) {
	if !message.ValidName(name) {
		return nil, fmt.Errorf("%q is not the name of a header", name)
	}
	return func(w *walk) string {
		text := w.header().Get(name)
		if w.content.HeaderCut && len(w.header().All(name)) == 0 {
			w.needWholeHeader()
		}
		if w.tracing() {
			w.traceReading(door.Reading{Name: fmt.Sprintf("header(%q)", name), Value: text})
		}
		return text
	}, nil
}

func (c *compiler) listedReader(entries []string, at tomlfile.Pos) func(*walk, string) bool {
	written := make(tomlfile.List, len(entries))
	for i, text := range entries {
		written[i] = tomlfile.Entry{Text: strings.TrimSpace(text), Pos: at}
	}
	list := c.lists.Mixed(written)
	return func(w *walk, value string) bool {
		listed := w.found(list.Err(), list.Contains(value))
		if w.tracing() {
			w.traceReading(door.Reading{Name: fmt.Sprintf("listed(%q, %q)", strings.Join(entries, ", "), value), Value: fmt.Sprint(listed)})
		}
		return listed
	}
}

// redisKey checks a redis:KEY that is not a list.
func (c *compiler) redisKey(written string) (string, error) {
	keys := table.RedisKeys(tomlfile.List{{Text: written}})
	switch {
	case len(keys) == 0 || keys[0] == "":
		return "", fmt.Errorf("%q is not redis:KEY", written)
	case c.services.Redis == nil:
		return "", errors.New(written + " needs [redis] url")
	default:
		return keys[0], nil
	}
}

type lookupKey struct{ key, field string }

type lookupResult struct {
	value string
	err   error
}

func (c *compiler) lookupReader(written string) (func(*walk, string) string, error) {
	key, err := c.redisKey(written)
	return func(w *walk, field string) string {
		result, known := w.lookups[lookupKey{key, field}]
		if !known {
			result.value, result.err = w.policy.services.Redis.Lookup(w.deadline.context(), key, field)
			remember(&w.lookups, lookupKey{key, field}, result)
		}
		w.failOn(result.err)
		if w.tracing() {
			w.traceReading(door.Reading{Name: fmt.Sprintf("lookup(%q, %q)", written, field), Value: result.value})
		}
		return result.value
	}, err
}

// remember stores into a map that most messages never need, and so is made late.
func remember[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}
