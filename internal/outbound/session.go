package outbound

import (
	"errors"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/smtpclient"
)

// ErrNeedsUTF8 is returned for an address that cannot be written in ASCII, when
// the remote lacks SMTPUTF8 (RFC 6531 §3.2).
var ErrNeedsUTF8 = errors.New("the address needs SMTPUTF8, which the remote lacks")

// Path is the argument of MAIL or RCPT, spelt as the client wrote it.
type Path struct {
	Address    string   // without angle brackets
	Parameters []string // such as "SIZE=1000"
}

// Mail is what the choice of an MX depends on.
type Mail struct {
	Sender         Path
	FirstRecipient string
}

func (m Mail) declaresUTF8() bool {
	for _, parameter := range m.Sender.Parameters {
		if strings.EqualFold(parameter, "SMTPUTF8") {
			return true
		}
	}
	return false
}

// Session is a connection on which a remote has accepted MAIL. The caller sends
// the recipients and the message, and closes it.
type Session struct {
	*smtpclient.Conn
	Remote Remote
	Mode   config.TLSMode
	Misses Misses // what was tried before Remote

	mail Mail
}

func (s *Session) sendMail() error {
	if _, err := s.spell(s.mail.FirstRecipient); err != nil {
		return err // the next MX may do better
	}
	reply, err := s.send("MAIL FROM", s.mail.Sender)
	if err == nil && !reply.OK() {
		return SenderRefused{reply}
	}
	return err
}

// Rcpt offers a recipient. After ErrNeedsUTF8 the session is still good.
func (s *Session) Rcpt(recipient Path) (smtpclient.Reply, error) {
	return s.send("RCPT TO", recipient)
}

// extensions gives the extension that each parameter belongs to. Where the remote
// lacks it the parameter is dropped, and the message goes as it is: 8-bit text
// passes through such hosts in practice, and recoding would break signatures.
var extensions = map[string]string{
	"SIZE": "SIZE", "BODY": "8BITMIME", "SMTPUTF8": "SMTPUTF8",
	"RET": "DSN", "ENVID": "DSN", "NOTIFY": "DSN", "ORCPT": "DSN",
}

func (s *Session) send(verb string, path Path) (smtpclient.Reply, error) {
	mailbox, err := s.spell(path.Address)
	if err != nil {
		return smtpclient.Reply{}, err
	}
	line := verb + ":<" + mailbox + ">"
	for _, parameter := range path.Parameters {
		keyword, _, _ := strings.Cut(strings.ToUpper(parameter), "=")
		extension, known := extensions[keyword]
		if known && s.Offers(extension) && (isASCII(parameter) || s.Offers("SMTPUTF8")) {
			line += " " + parameter
		}
	}
	return s.Command(line)
}

// spell gives a remote without SMTPUTF8 the domain in its xn-- form. An 8-bit
// address that was not declared as UTF-8 is for the remote to judge.
func (s *Session) spell(mailbox string) (string, error) {
	if isASCII(mailbox) || s.Offers("SMTPUTF8") || !s.mail.declaresUTF8() {
		return mailbox, nil
	}
	at := strings.LastIndexByte(mailbox, '@') + 1
	if ascii := mailbox[:at] + address.Domain(mailbox[at:]); isASCII(ascii) {
		return ascii, nil
	}
	return "", ErrNeedsUTF8
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r > unicode.MaxASCII })
}
