package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"golang.org/x/text/unicode/norm"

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
	condition.Fact[*trial]
	needs    need
	kind     factKind
	ofAuthor bool                // it is read from the From header
	check    string              // the check that it comes from, if any
	why      func(*trial) string // its reason, for explain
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
	asnFact // 0 is not known
)

// factTable is every fact of one policy.
type factTable struct {
	byName     map[string]fact
	vocabulary map[string]condition.Fact[*trial] // the same, as conditions read them
}

func newFactTable(checks map[string]*configured.Check) factTable {
	all := factTable{byName: map[string]fact{}, vocabulary: map[string]condition.Fact[*trial]{}}

	all.text("client.ip", ipFact, needClient, func(t *trial) string { return ipText(t.client.IP) })
	all.text("client.name", domainFact, needClient, func(t *trial) string { return address.Domain(t.client.Name) })
	all.text("client.helo", heloFact, needClient, func(t *trial) string { return address.Domain(t.client.Helo) })
	all.text("client.login", loginFact, needClient, func(t *trial) string { return address.Fold(t.client.Login) })
	all.text("client.login_domain", domainFact, needClient, func(t *trial) string { return address.ParseUnquoted(t.client.Login).Domain })
	all.flag("client.tls", needClient, func(t *trial) bool { return t.client.TLS })
	all.flag("client.trusted", 0, func(t *trial) bool { return t.trusted })
	all.number("client.connections", needConnections, func(t *trial) float64 {
		count, err := t.connections()
		t.failOn(err)
		return float64(count)
	})

	all.text("peer.ip", ipFact, 0, func(t *trial) string { return ipText(t.envelope.Peer.IP) })
	all.text("peer.proxy", ipFact, 0, func(t *trial) string { return ipText(t.envelope.Peer.Proxy) })
	all.text("peer.relay", plainFact, 0, func(t *trial) string { return t.relayName() })
	all.number("server.port", 0, func(t *trial) float64 { return float64(t.envelope.Peer.Port) })

	all.address("sender", 0, func(t *trial) address.Address { return t.envelope.Sender })
	all.address("recipient", needRecipient, func(t *trial) address.Address { return t.address })
	all.text("sender.base", addressFact, 0, func(t *trial) string { return t.base(t.envelope.Sender).String() })
	all.text("recipient.base", addressFact, needRecipient, func(t *trial) string { return t.base(t.address).String() })
	all.flag("recipient.external", needRecipient, func(t *trial) bool {
		t.failOn(t.unknown)
		return t.external
	})
	all.address("header_from", needHeader, func(t *trial) address.Address {
		t.needWholeHeader() // a second From could hide in the rest
		return t.author()
	})
	all.text("header_from.name", plainFact, needHeader, (*trial).authorName)
	all.number("message.size", needSize, func(t *trial) float64 { return float64(t.content.Size) })

	all.addAuthentication()
	all.addContacts()
	all.addParts()
	all.addClock()
	all.addForwarded()
	for name, c := range checks {
		all.addCheck(name, c)
	}
	return all
}

func (all factTable) text(name string, kind factKind, needs need, read func(*trial) string) {
	all.add(name, fact{Fact: condition.Fact[*trial]{Text: read, Literal: kind.spell}, needs: needs, kind: kind})
}

func (all factTable) flag(name string, needs need, read func(*trial) bool) {
	all.add(name, fact{Fact: condition.Fact[*trial]{Flag: read}, needs: needs})
}

func (all factTable) number(name string, needs need, read func(*trial) float64) {
	all.add(name, fact{Fact: condition.Fact[*trial]{Number: read}, needs: needs})
}

func (all factTable) address(name string, needs need, read func(*trial) address.Address) {
	all.text(name+".address", addressFact, needs, func(t *trial) string { return read(t).Folded().String() })
	all.text(name+".local", localPartFact, needs, func(t *trial) string { return read(t).Folded().Local })
	all.text(name+".domain", domainFact, needs, func(t *trial) string { return read(t).Domain })
}

// add registers a fact. Conditions get it with a reader that tells the trace.
func (all factTable) add(name string, f fact) {
	f.ofAuthor = strings.HasPrefix(name, "header_from.")
	all.byName[name] = f
	traced := f.Fact
	traced.Text = withTrace(name, f, f.Text)
	traced.Flag = withTrace(name, f, f.Flag)
	traced.Number = withTrace(name, f, f.Number)
	traced.Texts = withTrace(name, f, f.Texts)
	if f.List != nil {
		trace := withTrace(name, f, func(*trial) bool { return true })
		traced.List = f.List.Observed(func(t *trial) { trace(t) })
	}
	all.vocabulary[name] = traced
}

func withTrace[T any](name string, f fact, read func(*trial) T) func(*trial) T {
	if read == nil {
		return nil
	}
	return func(t *trial) T {
		if t.tracing {
			reading := door.Reading{Name: name, Value: f.Format(t), Check: f.check}
			if f.why != nil {
				reading.Reason = f.why(t)
			}
			t.read(reading)
		}
		return read(t)
	}
}

// needs is what it takes to read these facts and functions.
func (all factTable) needs(names []string) need {
	var sum need
	for _, name := range names {
		sum |= all.byName[name].needs
		switch name {
		case condition.HeaderFunc, condition.HeadersFunc:
			sum |= needHeader
		case condition.OwnsFunc:
			sum |= needClient
		}
	}
	return sum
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

// vocabulary is what a condition or template written at some line may name.
func (c *compiler) vocabulary(at tomlfile.Pos) condition.Vocabulary[*trial] {
	return condition.Vocabulary[*trial]{
		Facts:   c.facts.vocabulary,
		Header:  headerReader,
		Headers: headersReader,
		Owns:    (*trial).ownsText,
		Listed:  func(entries []string) func(*trial, string) bool { return c.listedReader(entries, at) },
		Lookup:  func(written string) (func(*trial, string) string, error) { return c.lookupReader(written, at) },
	}
}

func headerReader(name string) (func(*trial) string, error) {
	if !message.ValidName(name) {
		return nil, fmt.Errorf("%q is not the name of a header", name)
	}
	return func(t *trial) string {
		text := t.headerText(name)
		if t.content.HeaderCut && len(t.header().All(name)) == 0 {
			t.needWholeHeader()
		}
		if t.tracing {
			t.read(door.Reading{Name: fmt.Sprintf("header(%q)", name), Value: text})
		}
		return text
	}, nil
}

func (c *compiler) listedReader(entries []string, at tomlfile.Pos) func(*trial, string) bool {
	written := make(tomlfile.List, len(entries))
	for i, text := range entries {
		written[i] = tomlfile.Entry{Text: strings.TrimSpace(text), Pos: at}
	}
	list := c.lists.Mixed(written)
	return func(t *trial, value string) bool {
		listed := t.listed(list.Has(t.ctx, value))
		if t.tracing {
			t.read(door.Reading{Name: fmt.Sprintf("listed(%q, %q)", strings.Join(entries, ", "), value), Value: fmt.Sprint(listed)})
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

func (c *compiler) lookupReader(written string, at tomlfile.Pos) (func(*trial, string) string, error) {
	ask, err := c.lookupIn(tomlfile.List{{Text: strings.TrimSpace(written), Pos: at}})
	return func(t *trial, key string) string {
		value := norm.NFC.String(t.lookUp(lookupKey{written, key}, func() (table.Row, error) { return ask(t, key) }).Value)
		if t.tracing {
			t.read(door.Reading{Name: fmt.Sprintf("lookup(%q, %q)", written, key), Value: value})
		}
		return value
	}, err
}

// lookupIn does not load a Redis key as a list does, since it may be a string, or huge.
func (c *compiler) lookupIn(source tomlfile.List) (func(*trial, string) (table.Row, error), error) {
	if len(table.RedisKeys(source)) == 0 {
		values := c.lists.Values(source)
		return func(t *trial, key string) (table.Row, error) { return values.ForKey(t.ctx, key) }, nil
	}
	key, err := c.redisKey(source[0].Text)
	return func(t *trial, field string) (table.Row, error) {
		ctx, cancel := t.within(wholeStage)
		defer cancel()
		value, err := t.policy.services.Redis.Lookup(ctx, key, field)
		return table.Row{Value: value}, err
	}, err
}
