package policyd

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Exim has no variables for the DSN parameters, so the ACLs send whole commands.

// noteDSN keeps what MAIL and RCPT said about notices (RFC 3461 4).
func (e *eximAttributes) noteDSN(envelope *door.Envelope, rcpt address.Address) {
	envelope.ENVID = commandParameter(e.mailCommand, "ENVID")
	events := lowerASCII(commandParameter(e.command, "NOTIFY"))
	if events != "" && !strings.Contains(events, "failure") {
		envelope.NoNotice = append(envelope.NoNotice, rcpt)
	}
	if original := commandParameter(e.command, "ORCPT"); original != "" {
		if envelope.ORCPT == nil {
			envelope.ORCPT = map[address.Address]string{}
		}
		envelope.ORCPT[rcpt] = original
	}
}

// namesBarePostmaster reports whether a RCPT command is for <postmaster> with no
// domain (RFC 5321 4.5.1).
func namesBarePostmaster(command string) bool {
	path, _ := cutPath(command)
	return lowerASCII(path) == "<postmaster>"
}

// inOwnCase gives a recipient as its RCPT command spelt it. Exim's ACLs have it in lower case.
func inOwnCase(rcpt address.Address, command string) address.Address {
	path, _ := cutPath(command)
	if given := address.Parse(path); given.Folded() == rcpt.Folded() {
		return given
	}
	return rcpt
}

func commandParameter(command, name string) string {
	_, parameters := cutPath(command)
	for word := range strings.FieldsSeq(parameters) {
		keyword, value, _ := strings.Cut(word, "=")
		if strings.EqualFold(keyword, name) {
			return value
		}
	}
	return ""
}

// cutPath splits the argument of MAIL or RCPT at the first blank outside quotes.
func cutPath(command string) (path, parameters string) {
	_, argument, _ := strings.Cut(command, ":")
	argument = strings.TrimSpace(argument)
	quoted := false
	for i := 0; i < len(argument); i++ {
		switch c := argument[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case !quoted && (c == ' ' || c == '\t'):
			return argument[:i], argument[i+1:]
		}
	}
	return argument, ""
}
