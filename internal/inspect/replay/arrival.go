package replay

import (
	"errors"
	"net/mail"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/received"
	"github.com/postern/postern/internal/policy/door"
)

// arrival is how a saved message came to the MTA, as far as its header tells.
type arrival struct {
	explain.Case
	recipients []address.Address
	at         time.Time
}

// The clauses of a Received field (RFC 5321 4.4, RFC 3848).
var (
	byHost     = regexp.MustCompile(`(?:^|\s)by\s+(\S+)`)
	forMailbox = regexp.MustCompile(`\sfor\s+(<[^>]+>|[^\s;]+@[^\s;]+)`)
	withLMTP   = regexp.MustCompile(`(?i)\swith\s+(?:UTF8)?LMTP`)
	withLogin  = regexp.MustCompile(`(?i)\swith\s+(?:E|UTF8)SMTPS?A\b`)
	loginName  = regexp.MustCompile(`\(Authenticated sender: ([^)]+)\)`)
)

// readArrival reads the envelope, and takes the MTA's own Received fields off m.
func readArrival(m *message.Message, hostname, mboxSender string) (arrival, error) {
	a := arrival{Case: explain.Case{Message: m}, at: time.Now()}
	entry := entryField(m.Header, hostname)
	if entry < 0 {
		a.Door, entry = door.LocalMilter, slices.IndexFunc(m.Header, isReceived)
	}
	if entry < 0 {
		return a, errors.New("it has no Received header")
	}
	// What lies below the entry is the sender's word.
	stamp, ours := m.Header[entry], m.Header[:entry+1]
	a.Peer, a.recipients = peerOf(stamp), recipientsOf(stamp, ours)
	text := stamp.Unfolded()
	if at, err := mail.ParseDate(text[strings.LastIndexByte(text, ';')+1:]); err == nil {
		a.at = at
	}
	switch paths := ours.All("Return-Path"); {
	case len(paths) > 0:
		a.Sender = address.Parse(paths[0].Unfolded())
	case strings.Contains(mboxSender, "@"):
		a.Sender = address.Parse(mboxSender)
	case !strings.EqualFold(mboxSender, "MAILER-DAEMON"):
		return a, errors.New("it has no Return-Path header")
	}
	m.Header = append(slices.DeleteFunc(slices.Clone(ours), isReceived), m.Header[entry+1:]...)
	return a, nil
}

func isReceived(f message.Field) bool { return f.Is("Received") }

// entryField finds where the mail came in from another host: the first such
// field that hostname wrote, or else the first of all. It is -1 if there is none.
func entryField(header message.Header, hostname string) int {
	first := -1
	for i, f := range header {
		if !isReceived(f) || withLMTP.MatchString(f.Value) {
			continue
		}
		if ip := received.Parse(f.Value).IP; !ip.IsValid() || ip.IsLoopback() {
			continue
		}
		if by := byHost.FindStringSubmatch(f.Value); by != nil && address.Domain(by[1]) == hostname {
			return i
		}
		if first < 0 {
			first = i
		}
	}
	return first
}

func peerOf(stamp message.Field) door.Peer {
	hop := received.Parse(stamp.Value)
	peer := door.Peer{IP: hop.IP, Name: hop.Name, Helo: hop.Helo, TLS: hop.TLS, Port: 25}
	if withLogin.MatchString(stamp.Value) {
		peer.Login, peer.Port = "unknown", 587
		if name := loginName.FindStringSubmatch(stamp.Unfolded()); name != nil {
			peer.Login = name[1]
		}
	}
	return peer
}

// recipientsOf prefers the address that the client gave to what aliases made of it.
func recipientsOf(stamp message.Field, ours message.Header) []address.Address {
	var texts []string
	if found := forMailbox.FindStringSubmatch(stamp.Value); found != nil {
		texts = append(texts, found[1])
	}
	for _, name := range []string{"X-Original-To", "Envelope-To", "Delivered-To"} {
		if fields := ours.All(name); len(fields) > 0 {
			first, _, _ := strings.Cut(fields[len(fields)-1].Unfolded(), ",")
			texts = append(texts, first)
		}
	}
	for _, text := range texts {
		if a := address.Parse(text); a.Domain != "" {
			return []address.Address{a}
		}
	}
	return nil
}
