package milter

import (
	"slices"
	"strings"

	gomilter "github.com/d--j/go-milter"
)

// serve agrees on terms, and then takes events until the MTA quits.
func (s *session) serve() error {
	offer, err := s.link.awaitOffer()
	if err != nil {
		return err
	}
	s.policy = s.Policy()
	s.terms = negotiate(offer, s.policy.Wants(), s.turnedAway)
	s.link.send(cmdNegotiate, s.terms.answer())
	for {
		if len(s.link.out) > 0 {
			if err := s.link.flush(); err != nil {
				return err
			}
			s.answered()
		}
		p, err := s.link.next(s.patience())
		if err != nil || p.command() == cmdQuit {
			return err
		}
		s.take(p)
	}
}

// take acts on one event.
func (s *session) take(p packet) {
	s.keepOrder(p.command())
	switch p.command() {
	case cmdMacros:
		s.takeMacros(p.data()[0], p.data()[1:])
	case cmdConnect:
		host, ip, _ := p.client()
		s.answer(s.connect(host, ip), gomilter.OptNoConnReply)
	case cmdHelo:
		name, _ := p.text()
		s.helo(name)
		s.answer(gomilter.RespContinue, gomilter.OptNoHeloReply)
	case cmdMail:
		s.mailFrom(p.path())
		s.answer(gomilter.RespContinue, gomilter.OptNoMailReply)
	case cmdRcpt:
		s.answer(s.rcptTo(p.path()), always)
	case cmdHeader:
		if s.mail != nil {
			s.mail.addField(s.terms.fieldFromMTA(p.text()))
		}
		s.answer(gomilter.RespContinue, gomilter.OptNoHeaderReply)
	case cmdBody:
		if s.mail != nil {
			s.mail.addBody(p.data())
		}
		s.answer(gomilter.RespContinue, gomilter.OptNoBodyReply)
	case cmdEndOfMessage:
		s.answer(s.endOfMessage(), always)
	case cmdAbort:
		s.abort()
	case cmdNextClient:
		s.macros = macros{}
		s.endClient()
	// These three are sent only by an MTA that cannot leave them out.
	case cmdData:
		s.answer(gomilter.RespContinue, gomilter.OptNoDataReply)
	case cmdEndOfHeader:
		s.answer(gomilter.RespContinue, gomilter.OptNoEOHReply)
	case cmdUnknown:
		s.answer(gomilter.RespContinue, gomilter.OptNoUnknownReply)
	}
}

// always is for an answer that no terms can do without.
const always gomilter.OptProtocol = 0

// answer sends a response, unless the terms say that the MTA does not wait for it.
func (s *session) answer(response *gomilter.Response, unless gomilter.OptProtocol) {
	if !s.terms.has(unless) {
		message := response.Response()
		s.link.send(byte(message.Code), message.Data)
	}
}

// eventOrder is the order of the events in an SMTP session.
const eventOrder = string(cmdConnect) + string(cmdHelo) + string(cmdMail) + string(cmdRcpt) + string(cmdData) +
	string(cmdHeader) + string(cmdEndOfHeader) + string(cmdBody) + string(cmdEndOfMessage)

// keepOrder takes a step back for the end of a message, since an MTA need not send an abort.
func (s *session) keepOrder(event byte) {
	step := strings.IndexByte(eventOrder, event)
	if step < 0 {
		return
	}
	if step < s.step {
		s.abort()
	}
	s.step = step
}

// takeMacros keeps those that come before an event that reads any. Postfix also sends
// them for a DATA that it then refuses, which is no step forward.
func (s *session) takeMacros(event byte, data []byte) {
	if stage := strings.IndexByte(macroEvents, event); stage >= 0 {
		s.keepOrder(event)
		s.macros[stage] = string(data)
	}
}

const macroEvents = string(cmdConnect) + string(cmdHelo) + string(cmdMail) + string(cmdRcpt) + string(cmdEndOfMessage)

// macros are what the MTA has told before each of macroEvents: names and values, as C strings.
type macros [len(macroEvents)]string

// get returns the value from the latest event that has one.
func (m *macros) get(wanted gomilter.MacroName) string {
	for _, rest := range slices.Backward(m[:]) {
		for rest != "" {
			var name, value string
			name, rest, _ = strings.Cut(rest, "\x00")
			value, rest, _ = strings.Cut(rest, "\x00")
			if name == wanted {
				return value
			}
		}
	}
	return ""
}
