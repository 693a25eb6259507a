package replay

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/inspect/decisions"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
)

// logReplay replays a decision log. It asks no DNS server and no check.
type logReplay struct {
	*Run
	*assumer
	hops   int            // the most that any external relay adds
	latest *door.Decision // of the mail being replayed
}

func newLogReplay(r *Run) *logReplay {
	l := &logReplay{Run: r, hops: 1}
	for _, relay := range r.setup.Config.ExternalRelays {
		l.hops = max(l.hops, relay.Hops)
	}
	silent := map[string]check.Result{}
	for name := range r.setup.Services.Checks {
		silent[name] = check.Result{}
	}
	l.assumer = newAssumer(r.setup, explain.World{Resolver: l, Checks: silent}, l.missing)
	return l
}

func (l *logReplay) replay(ctx context.Context, m *decisions.Mail) {
	var final, unfinished []*door.Decision
	for _, d := range m.LastWords() {
		switch standing := decisions.StandingOf(d); {
		case standing == decisions.SplitOff, d.Rule == door.RuleRetry && d.Reply != "":
		case standing == decisions.PassedOn:
			l.report.passedOn++
		case d.Fault || d.Rule == door.RuleLate || d.Rule == door.RuleHops:
			l.report.skip("recipient", "deferred by a fault at the time", "")
		case d.Rule == door.RuleLock:
			l.report.skip("recipient", "locked by hand at the time", "")
		case standing == decisions.Final:
			final = append(final, d)
		default:
			unfinished = append(unfinished, d)
		}
	}
	l.latest = m.Latest()
	l.report.hasMilter = l.report.hasMilter || l.latest.Door == "milterd"
	if len(final)+len(unfinished) == 0 {
		return
	}
	c := explain.Case{Door: doorOf(l.latest), Peer: decisions.PeerOf(l.latest), Sender: address.ParseUnquoted(l.latest.Sender)}
	c.Time = m.Lines[0].Time // the rules' clock stands still for a message
	l.play(ctx, c, unfinished, func(then *past, now *explain.Recipient) {
		l.report.add(then, now, now.Reply.Refuses() && !l.gateLacksSPF(then, now))
	})
	c.Message, c.Size = l.standInMessage(), l.latest.Size
	l.play(ctx, c, final, func(then *past, now *explain.Recipient) {
		l.report.add(then, now, differs(then, now) && !l.gateLacksSPF(then, now))
	})
	l.countMessage()
}

func differs(then *past, now *explain.Recipient) bool {
	// A limit by something from the message has nothing to count by here, and lets it pass.
	if then.throttled && !inShadow(now.Shadow, then.Rule) {
		return false
	}
	return then.Action != string(now.Action) || !slices.Equal(then.To, explain.Strings(now.To))
}

// gateLacksSPF reports, and notes, a refusal that only the want of an SPF result gave.
func (l *logReplay) gateLacksSPF(then *past, now *explain.Recipient) bool {
	lacks := !l.knowsSPF() && now.BySPF
	if lacks {
		then.trust(now.Rule, "DNS")
	}
	return lacks
}

func doorOf(d *door.Decision) door.Kind {
	switch {
	case d.Part == door.Local:
		return door.LocalMilter
	case d.Part == door.PRDR:
		return door.EximPRDR
	case d.MTA == "exim":
		return door.Exim
	case d.Door == "policyd":
		return door.Postfix
	default:
		return door.Milter
	}
}

// standInMessage is empty, but for the Received headers that name the logged
// client to a policy for which the peer is an external relay.
func (l *logReplay) standInMessage() *message.Message {
	m, d := &message.Message{Body: message.NewSpool("")}, l.latest
	if d.Relay == "" || !d.Client.IsValid() {
		return m
	}
	protocol := "ESMTP"
	if d.TLS {
		protocol += "S"
	}
	from := "from "
	if d.Helo != "" {
		from += d.Helo + " "
	}
	value := fmt.Sprintf(" %s(%s [%s])\r\n\tby relay (Postfix) with %s", from, cmp.Or(d.ClientName, "unknown"), d.Client, protocol)
	m.Header = slices.Repeat(message.Header{{Name: "Received", Value: value}}, l.hops)
	return m
}

// missing says what the log would need to hold for a fact to be known.
func (l *logReplay) missing(fact door.Reading) string {
	name := fact.Name
	family, _, _ := strings.Cut(name, ".")
	switch {
	case name == "spf.result" && l.knowsSPF(), name == "message.size" && l.latest.Size > 0:
		return ""
	case name == "client.connections":
		return connectionsThen
	case name == "message.size":
		return "the message's size"
	case strings.HasPrefix(name, "header"):
		return "the message's headers"
	case family == "spf":
		return "DNS"
	case family == "dkim", family == "dmarc", family == "arc":
		return "the message, and DNS"
	case family == "check":
		return answerOf(fact.Check)
	default:
		return ""
	}
}

const connectionsThen = "the connections open at the time"

func answerOf(check string) string { return "the answer of check " + check }

// spfRecords give each result that a log can hold, but for none.
var spfRecords = map[string]string{
	"pass": "v=spf1 +all", "fail": "v=spf1 -all", "softfail": "v=spf1 ~all", "neutral": "v=spf1 ?all", "permerror": "v=spf1 faulty",
}

func (l *logReplay) knowsSPF() bool { return l.latest.SPF == "none" || spfRecords[l.latest.SPF] != "" }

// Lookup is a DNS in which SPF comes out as it was logged.
func (l *logReplay) Lookup(_ context.Context, _ string, qtype uint16) (resolver.Answer, error) {
	record := spfRecords[l.latest.SPF]
	if record == "" || qtype != dns.TypeTXT {
		return resolver.Answer{NXDomain: true}, nil
	}
	return resolver.Answer{Records: []dns.RR{&dns.TXT{Hdr: dns.RR_Header{Rrtype: dns.TypeTXT}, Txt: []string{record}}}}, nil
}
