package decisions

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/policy/door"
)

// PeerOf is the host that connected, which the log tells apart only where it is not the client.
func PeerOf(d *door.Decision) door.Peer {
	peer := door.Peer{IP: d.Client, Name: d.ClientName, Helo: d.Helo, Login: d.Login, TLS: d.TLS, Port: d.Port, Proxy: d.Proxy}
	if d.Peer.IsValid() || d.Relay != "" {
		peer.IP, peer.Name, peer.Helo, peer.TLS = d.Peer, d.PeerName, d.PeerHelo, false
	}
	return peer
}

func (m *Mail) tell(p *page.Page) {
	d := m.Latest()
	p.Section("%s  %s", m.Lines[0].Time.Format(page.TimeFormat), cmp.Or(d.QueueID, "no queue id"))
	if d.Relay != "" {
		p.Row("", "client", page.Peer(door.Peer{IP: d.Client, Name: d.ClientName, Helo: d.Helo, TLS: d.TLS}))
		p.Row("", "through", page.Peer(PeerOf(d))+"; the external relay "+page.Quoted(d.Relay))
	} else {
		p.Row("", "client", page.Peer(PeerOf(d)))
	}
	p.Row("", "from", page.Sender(d.Sender))
	if facts := page.MessageFacts(d.Size, d.SPF, d.DKIM, d.DMARC); len(facts) > 0 {
		p.Row("", "message", strings.Join(facts, ", "))
	}
	for _, word := range m.LastWords() {
		p.Row("", "to", word.Recipient+": "+describeVerdict(word))
		for _, remark := range remarks(word) {
			p.Row("", "", "  "+remark)
		}
	}
}

func describeVerdict(d *door.Decision) string {
	switch StandingOf(d) {
	case SplitOff:
		return "SPLIT off, to be sent again"
	case PassedOn:
		return "passed policyd, but this log has no verdict of milterd"
	case Unfinished:
		return "passed RCPT, but no message came for it"
	}
	stage := "at RCPT"
	if afterMessage(d) {
		stage = "after the message"
	}
	return fmt.Sprintf("%s by rule %s, %s, in %s", strings.ToUpper(d.Action), page.Quoted(d.Rule), stage, d.Door)
}

func remarks(d *door.Decision) []string {
	var lines []string
	add := func(prefix, text string) {
		if text != "" {
			lines = append(lines, prefix+text)
		}
	}
	if StandingOf(d) == PassedOn {
		add("", "The mail server may have refused it, as it does an unknown user. Search its log for this address.")
	}
	add("", d.Reply)
	if d.Fault {
		add("a fault: ", d.Reason)
	} else {
		add("", d.Reason)
	}
	add("the copy went to ", strings.Join(d.To, ", "))
	if others := slices.DeleteFunc(slices.Clone(d.Matched), func(rule string) bool { return rule == d.Rule }); len(others) > 0 {
		add("also applied: ", page.Quoted(others...))
	}
	for _, would := range d.Shadow {
		add("", would.String())
	}
	return lines
}
