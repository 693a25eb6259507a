package logline

import (
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/postern/postern/internal/policy/door"
)

// scanDecision reads the usual line, exactly as AppendJSON wrote it and with no
// escapes. Any other line it leaves to encoding/json, which is about six times
// slower (BenchmarkDecode) and would take up much of a replay's time.
func scanDecision(record string) (*door.Decision, bool) {
	s, d := scanner{rest: record}, new(door.Decision)
	s.expect(`{"time":`)
	s.require(d.Time.UnmarshalText([]byte(s.quoted())) == nil)
	s.require(s.skip(","+infoHead) || s.skip(","+warnHead))
	if s.failed {
		return nil, false
	}
	s.verdict(d)
	s.facts(d)
	return d, !s.failed && s.rest == "}" && utf8.ValidString(record)
}

type scanner struct {
	rest   string
	failed bool
}

func (s *scanner) verdict(d *door.Decision) {
	d.Action = s.text(`,"action":`)
	d.Rule = s.text(`,"rule":`)
	d.Reply = s.text(`,"reply":`)
	d.Client = s.addr(`,"client":`)
	d.Sender = s.text(`,"sender":`)
	d.Recipient = s.text(`,"recipient":`)
	d.Reason = s.text(`,"reason":`)
	d.Fault = s.skip(`,"fault":true`)
	s.list(`,"to":[`, func() { d.To = append(d.To, s.quoted()) })
	s.list(`,"matched":[`, func() { d.Matched = append(d.Matched, s.quoted()) })
	s.list(`,"shadow":[`, func() {
		s.expect(`{"rule":`)
		d.Shadow = append(d.Shadow, door.Shadow{Rule: s.quoted(), Action: s.text(`,"action":`), Reply: s.text(`,"reply":`)})
		s.expect("}")
	})
}

func (s *scanner) facts(d *door.Decision) {
	d.Door = s.text(`,"door":`)
	d.MTA = s.text(`,"mta":`)
	d.Part = door.Part(s.text(`,"part":`))
	d.Stage = s.text(`,"stage":`)
	d.ID = s.text(`,"id":`)
	d.QueueID = s.text(`,"queue_id":`)
	d.ClientName = s.text(`,"client_name":`)
	d.Helo = s.text(`,"helo":`)
	d.Login = s.text(`,"login":`)
	d.TLS = s.skip(`,"tls":true`)
	d.Peer = s.addr(`,"peer":`)
	d.PeerName = s.text(`,"peer_name":`)
	d.PeerHelo = s.text(`,"peer_helo":`)
	d.Relay = s.text(`,"relay":`)
	d.Proxy = s.addr(`,"proxy":`)
	d.Port = int(s.number(`,"port":`, strconv.IntSize))
	d.Size = s.number(`,"size":`, 64)
	d.SPF = s.text(`,"spf":`)
	d.DKIM = s.text(`,"dkim":`)
	d.DMARC = s.text(`,"dmarc":`)
}

func (s *scanner) skip(literal string) (found bool) {
	s.rest, found = strings.CutPrefix(s.rest, literal)
	return found
}

func (s *scanner) require(ok bool) {
	s.failed = s.failed || !ok
}

func (s *scanner) expect(literal string) {
	s.require(s.skip(literal))
}

func (s *scanner) quoted() string {
	s.expect(`"`)
	end := 0
	for end < len(s.rest) && s.rest[end] >= ' ' && s.rest[end] != '"' && s.rest[end] != '\\' {
		end++
	}
	text := s.rest[:end]
	s.rest = s.rest[end:]
	s.expect(`"`)
	return text
}

func (s *scanner) text(key string) string {
	present := s.skip(key)
	if !present {
		return ""
	}
	return s.quoted()
}

func (s *scanner) addr(key string) netip.Addr {
	present := s.skip(key)
	if !present {
		return netip.Addr{}
	}
	ip, err := netip.ParseAddr(s.quoted())
	s.require(err == nil)
	return ip
}

func (s *scanner) number(key string, bits int) int64 {
	present := s.skip(key)
	if !present {
		return 0
	}
	rest := strings.TrimLeft(s.rest, "0123456789")
	n, err := strconv.ParseInt(s.rest[:len(s.rest)-len(rest)], 10, bits)
	s.require(err == nil && s.rest[0] != '0')
	s.rest = rest
	return n
}

func (s *scanner) list(opening string, item func()) {
	present := s.skip(opening)
	if !present {
		return
	}
	item()
	for s.skip(",") {
		item()
	}
	s.expect("]")
}
