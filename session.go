package postern

import (
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Peer is the host that has connected. The relay gate believes what it says.
type Peer struct {
	IP   netip.Addr // not valid if it is unknown
	Name string     // only a name whose own address is IP; otherwise ""
	// ServerPort is the port that it has connected to.
	ServerPort int
}

// Envelope is what is known at MAIL.
type Envelope struct {
	// Sender is written as in SMTP, with any quotes but without the angle
	// brackets. It is "" for the null sender.
	Sender string
	Helo   string
	Login  string // only after a successful AUTH, since a login may relay
	TLS    bool
	// QueueID is your own name for the message, for the log. It may be "".
	QueueID string
}

// Session is one SMTP connection. It and its transactions are not safe for
// concurrent use.
type Session struct {
	policy     *Policy
	peer       door.Peer
	state      door.Session
	disconnect func()
	latest     *Transaction
}

// Connect begins a session, which counts as an open connection until it is closed.
func (p *Policy) Connect(peer Peer) *Session {
	// A listener for both families gives an IPv4 peer in its IPv6 form.
	known := door.Peer{IP: peer.IP.Unmap().WithZone(""), Name: peer.Name, Port: peer.ServerPort}
	return &Session{policy: p, peer: known, disconnect: p.host.Policy().Connect(known)}
}

// Begin starts a message, and aborts the one before it unless that has ended. The
// message keeps the policy that is in force now.
func (s *Session) Begin(envelope Envelope) *Transaction {
	s.abort()
	peer := s.peer
	peer.Helo, peer.Login, peer.TLS = envelope.Helo, envelope.Login, envelope.TLS
	t := &Transaction{policy: s.policy, sender: address.ParsePath(envelope.Sender)}
	t.envelope = door.Envelope{
		Door:    door.Milter, // which also sees all of a message, and has one reply for it
		Peer:    peer,
		Sender:  t.sender.Address,
		ID:      fmt.Sprintf("%012x", rand.Uint64()>>16),
		QueueID: envelope.QueueID,
		Session: &s.state,
	}
	inForce := s.policy.host.Policy()
	t.wants, t.judge = inForce.Wants(), inForce.Begin(&t.envelope)
	s.latest = t
	return t
}

// Close ends the session, and aborts its message unless that has ended. A second
// call does nothing.
func (s *Session) Close() {
	s.abort()
	s.disconnect()
}

func (s *Session) abort() {
	if s.latest != nil {
		s.latest.Abort()
	}
}
