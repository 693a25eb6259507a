package milter

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/xtext"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/task"
)

// session is one milter connection. Its exported methods are go-milter's
// callbacks, which come one at a time. None but the last of a message answers
// "accept" or "skip": either would hide the rest from us.
type session struct {
	*serving
	ctx        context.Context
	link       *link
	terms      terms
	turnedAway bool // there are too many connections

	policy   *acl.Policy // the latest that the terms can serve
	outdated time.Time   // when a later one was first found that they cannot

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

// confine runs the work of a callback, since go-milter's goroutine has no
// recover of its own. A panic closes the connection.
func (s *session) confine(work func() *gomilter.Response) (response *gomilter.Response, err error) {
	defer func() {
		if fault := recover(); fault != nil {
			task.Report(s.log, "panic; closing the connection", fault, "from", fmt.Sprint(s.link.RemoteAddr()))
			err = errHangUp
		}
	}()
	return work(), nil
}

// note is confine for an event that gets no verdict.
func (s *session) note(work func()) (*gomilter.Response, error) {
	return s.confine(func() *gomilter.Response {
		work()
		return gomilter.RespContinue
	})
}

// Connect begins a client. After XCLIENT it comes again, for another one.
func (s *session) Connect(host, family string, _ uint16, addr string, macros gomilter.Modifier) (*gomilter.Response, error) {
	if s.turnedAway {
		return gomilter.RespTempFail, nil
	}
	return s.note(func() {
		s.endClient()
		peer := door.Peer{Name: confirmedName(host, macros)}
		if family != "unix" {
			peer.IP, _ = address.ParseIP(addr)
		}
		peer.Port, _ = strconv.Atoi(macros.Get(gomilter.MacroDaemonPort))
		s.client = client{peer: peer, session: &door.Session{}, viaSendmail: strings.HasPrefix(macros.Get(gomilter.MacroMTAVersion), "8.")}
		if !s.Local {
			s.client.disconnect = s.Policy().Connect(peer)
		}
	})
}

// confirmedName is the client's name if it leads back to the client's address.
// The host that sendmail gives is only what the PTR record claims.
func confirmedName(host string, macros gomilter.Macros) string {
	if name := macros.Get(gomilter.MacroClientName); name != "" {
		host = name
	}
	resolve := macros.Get(macroClientResolve)
	if resolve != "" && resolve != "OK" || host == "unknown" || strings.HasPrefix(host, "[") {
		return ""
	}
	return host
}

// Helo copies the TLS macro, which go-milter forgets at the first abort.
func (s *session) Helo(name string, macros gomilter.Modifier) (*gomilter.Response, error) {
	s.client.peer.Helo = name
	s.client.peer.TLS = macros.Get(gomilter.MacroTlsVersion) != ""
	return gomilter.RespContinue, nil
}

// MailFrom begins a message. If it cannot, each RCPT is told so.
func (s *session) MailFrom(sender, parameters string, macros gomilter.Modifier) (*gomilter.Response, error) {
	return s.note(func() {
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
		envelope.Peer.Login = macros.Get(gomilter.MacroAuthAuthen)
		if s.client.viaSendmail {
			envelope.Peer.Login = xtext.Decode(envelope.Peer.Login)
		}
		envelope.Peer.TLS = envelope.Peer.TLS || macros.Get(gomilter.MacroTlsVersion) != ""
		s.mail = s.newMail(envelope, from)
		s.mail.noteQueueID(macros)
	})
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

// RcptTo judges a recipient.
func (s *session) RcptTo(recipient, parameters string, macros gomilter.Modifier) (*gomilter.Response, error) {
	return s.confine(func() *gomilter.Response {
		reply := reconnect()
		if s.mail != nil {
			s.mail.noteQueueID(macros)
			r := newRecipient(recipient, parameters)
			r.Address = s.mail.mailbox(r.Address, macros)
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
	})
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

// Header gathers a field.
func (s *session) Header(name, value string, _ gomilter.Modifier) (*gomilter.Response, error) {
	return s.note(func() {
		if s.mail != nil {
			s.mail.addField(s.terms.fieldFromMTA(name, value))
		}
	})
}

// passOverField counts a field past the limit from its packet, and reports whether
// it has. Decoding 150,000 that are not kept would grow the heap by 17 MB.
func (s *session) passOverField(data []byte) bool {
	if s.mail == nil || !s.mail.headerTooLarge || !s.terms.has(gomilter.OptNoHeaderReply) {
		return false
	}
	s.mail.headerSize += int64(len(data)) + 1 // a colon and CRLF for its two NULs
	name, _, _ := bytes.Cut(data, []byte{0})
	if bytes.EqualFold(bytes.TrimSpace(name), []byte(authres.FieldName)) {
		s.mail.unseenResults++
	}
	return true
}

// BodyChunk gets an empty chunk, since the link has given the bytes to takeBody.
func (s *session) BodyChunk([]byte, gomilter.Modifier) (*gomilter.Response, error) {
	return gomilter.RespContinue, nil
}

func (s *session) takeBody(chunk []byte) error {
	_, err := s.note(func() {
		if s.mail != nil {
			s.mail.addBody(chunk)
		}
	})
	return err
}

// EndOfMessage judges the message and carries the outcome out.
func (s *session) EndOfMessage(mta gomilter.Modifier) (*gomilter.Response, error) {
	return s.confine(func() *gomilter.Response {
		m := s.mail
		if m == nil {
			return refusal(reconnect())
		}
		m.noteQueueID(mta)
		m.ended = true
		response, err := s.conclude(m, mta)
		if err != nil {
			s.link.retract()
			s.log.Warn("deferring a message", "id", m.envelope.ID, "queue_id", m.envelope.QueueID,
				"client", m.envelope.Peer.IP, "error", err)
			return refusal(door.TryLater())
		}
		return response
	})
}

func (s *session) conclude(m *mail, mta gomilter.Modifier) (*gomilter.Response, error) {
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
	if err := (editor{mta, s.terms, m}).carryOut(outcome); err != nil {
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
		if _, err := s.note(s.endMail); err != nil {
			_ = s.link.Conn.Close()
		}
	}
}

func (s *session) inContent() bool { return s.mail != nil && s.mail.hasToken }

// Abort ends the message, if there is one, but not the client.
func (s *session) Abort(gomilter.Modifier) error {
	_, err := s.note(s.endMail)
	return err
}

// NewConnection comes when an MTA keeps the connection for its next client.
func (s *session) NewConnection(gomilter.Modifier) error {
	_, err := s.note(s.endClient)
	return err
}

// These three are sent only by an MTA that cannot leave them out.
func (*session) Data(gomilter.Modifier) (*gomilter.Response, error) {
	return gomilter.RespContinue, nil
}

func (*session) Headers(gomilter.Modifier) (*gomilter.Response, error) {
	return gomilter.RespContinue, nil
}

func (*session) Unknown(string, gomilter.Modifier) (*gomilter.Response, error) {
	return gomilter.RespContinue, nil
}

// Cleanup is left to converse, whose goroutine survives a panic.
func (*session) Cleanup(gomilter.Modifier) {}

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
