package milter

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"time"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/xtext"
	"github.com/postern/postern/internal/policy/door"
)

// session is one milter connection. No event but the last of a message is answered
// with "accept" or "skip": either would hide the rest from us.
type session struct {
	*serving
	ctx        context.Context
	link       *link
	terms      terms
	turnedAway bool // there are too many connections

	policy   *acl.Policy // the latest that the terms can serve
	outdated time.Time   // when a later one was first found that they cannot

	step   int // the last event's place in eventOrder
	macros macros
	client client
	mail   *mail // nil between messages
}

// client is what outlasts a message.
type client struct {
	peer       door.Peer
	session    *door.Session
	disconnect func()
	// viaSendmail says which MTA tells of it: Postfix's version begins with its name.
	viaSendmail bool
}

// connect begins a client. After XCLIENT it comes again, for another one.
func (s *session) connect(host string, ip netip.Addr) *gomilter.Response {
	if s.turnedAway {
		return gomilter.RespTempFail
	}
	s.endClient()
	peer := door.Peer{IP: ip, Name: confirmedName(host, &s.macros)}
	peer.Port, _ = strconv.Atoi(s.macros.get(gomilter.MacroDaemonPort))
	s.client = client{peer: peer, session: &door.Session{}, viaSendmail: strings.HasPrefix(s.macros.get(gomilter.MacroMTAVersion), "8.")}
	if !s.Local {
		s.client.disconnect = s.Policy().Connect(peer)
	}
	return gomilter.RespContinue
}

// confirmedName is the client's name if it leads back to the client's address.
// The host that sendmail gives is only what the PTR record claims.
func confirmedName(host string, macros *macros) string {
	if name := macros.get(gomilter.MacroClientName); name != "" {
		host = name
	}
	resolve := macros.get(macroClientResolve)
	if resolve != "" && resolve != "OK" || host == "unknown" || strings.HasPrefix(host, "[") {
		return ""
	}
	return host
}

// helo copies the TLS macro, which is forgotten at the first abort.
func (s *session) helo(name string) {
	s.client.peer.Helo = name
	s.client.peer.TLS = s.macros.get(gomilter.MacroTlsVersion) != ""
}

// mailFrom begins a message. If it cannot, each RCPT is told so.
func (s *session) mailFrom(sender, parameters string) {
	s.dropMail()
	if s.turnedAway || !s.link.Busy() || !s.choosePolicy(time.Now()) {
		return
	}
	from := address.ParsePath(sender)
	envelope := door.Envelope{
		Door:    door.Milter,
		Peer:    s.client.peer,
		Sender:  from.Address,
		ID:      fmt.Sprintf("%012x", rand.Uint64()>>16),
		ENVID:   parameter(parameters, "ENVID"),
		Session: s.client.session,
	}
	if s.Local {
		envelope.Door = door.LocalMilter
	}
	envelope.Peer.Login = s.macros.get(gomilter.MacroAuthAuthen)
	if s.client.viaSendmail {
		envelope.Peer.Login = xtext.Decode(envelope.Peer.Login)
	}
	envelope.Peer.TLS = envelope.Peer.TLS || s.macros.get(gomilter.MacroTlsVersion) != ""
	s.mail = s.newMail(envelope, from)
	s.mail.noteQueueID(&s.macros)
}

// choosePolicy moves on to the policy in force, unless that needs the body and
// this connection has declined it. Only a new connection can change the terms, so
// the client may finish under the policy it has had, but not stay under it.
func (s *session) choosePolicy(now time.Time) (usable bool) {
	if current := s.Policy(); !needsBody(current.Wants()) || !s.terms.has(gomilter.OptNoBody) {
		s.policy, s.outdated = current, time.Time{}
		return true
	}
	if s.outdated.IsZero() {
		s.outdated = now
	}
	if now.Sub(s.outdated) < s.limits.oldPolicy {
		return true
	}
	s.log.Warn("asking a client to connect again, since the policy now needs the body", "client", s.client.peer.IP)
	return false
}

// rcptTo judges a recipient.
func (s *session) rcptTo(recipient, parameters string) *gomilter.Response {
	reply := reconnect()
	if s.mail != nil {
		s.mail.noteQueueID(&s.macros)
		r := newRecipient(recipient, parameters)
		r.Address = s.mail.mailbox(r.Address, &s.macros)
		reply = s.judgeRecipient(r)
	}
	switch {
	case !reply.Refuses():
		return gomilter.RespContinue
	case !s.Local:
		return refusal(reply)
	case s.mail != nil:
		// There is no client to tell, and Postfix can only keep the whole message for later.
		s.mail.fail(fmt.Errorf("a recipient of local mail got %s", reply))
	}
	return gomilter.RespContinue
}

func (s *session) judgeRecipient(r recipient) door.Reply {
	// Postfix has written the paths of local mail itself.
	if reply, path := door.RefusePath(s.mail.sender, r.Path); reply.Refuses() && !s.Local {
		s.log.Warn("refusing an address that the MTA may read differently", "id", s.mail.envelope.ID,
			"client", s.client.peer.IP, "address", path.Given)
		return reply
	}
	return s.mail.addRecipient(s.ctx, r)
}

// endOfMessage judges the message and carries the outcome out.
func (s *session) endOfMessage() *gomilter.Response {
	m := s.mail
	if m == nil {
		return refusal(reconnect())
	}
	m.noteQueueID(&s.macros)
	m.ended = true
	response, err := s.conclude(m)
	if err != nil {
		s.link.retract()
		s.log.Warn("deferring a message", "id", m.envelope.ID, "queue_id", m.envelope.QueueID,
			"client", m.envelope.Peer.IP, "error", err)
		return refusal(door.TryLater())
	}
	return response
}

func (s *session) conclude(m *mail) (*gomilter.Response, error) {
	outcome, err := m.judge(s.ctx)
	switch {
	case err != nil:
		return nil, err
	case outcome.Reply.Refuses():
		return refusal(outcome.Reply), nil
	case outcome.Discard:
		m.accepted = true
		return gomilter.RespDiscard, nil
	}
	if err := (editor{mta{s.link, s.terms}, m}).carryOut(outcome); err != nil {
		return nil, err
	}
	m.accepted = true
	return gomilter.RespAccept, nil
}

// answered is called when an answer has left. Until then the MTA cannot have
// taken the message, and a drain has to wait.
func (s *session) answered() {
	if s.mail != nil && s.mail.ended {
		s.mail.taken = s.mail.accepted
		s.endMail()
	}
}

// patience is how long the MTA may take to begin its next packet.
func (s *session) patience() time.Duration {
	if s.mail != nil && s.mail.hasToken {
		return s.limits.content
	}
	return s.limits.idle
}

// abort ends the message, if there is one, but not the client. Only the macros
// of the connect stay, so that no login or queue id passes to the next message.
func (s *session) abort() {
	clear(s.macros[1:])
	s.endMail()
}

func (s *session) dropMail() {
	if m := s.mail; m != nil {
		s.mail = nil
		m.close(s.ctx)
	}
}

// endMail also lets a drain end the connection.
func (s *session) endMail() {
	s.dropMail()
	s.link.Idle()
}

func (s *session) endClient() {
	if disconnect := s.client.disconnect; disconnect != nil {
		defer disconnect()
	}
	s.client = client{}
	s.endMail()
}

// reconnect answers for a message that this connection could not begin. On a 421
// both MTAs hang up on the client.
func reconnect() door.Reply {
	return door.Reply{Code: 421, Status: "4.3.2", Text: "Cannot take mail on this connection, try again"}
}

func refusal(reply door.Reply) *gomilter.Response {
	response, err := gomilter.RejectWithCodeAndReason(uint16(reply.Code), reply.Status+" "+reply.Text)
	if err != nil {
		return gomilter.RespTempFail
	}
	return response
}
