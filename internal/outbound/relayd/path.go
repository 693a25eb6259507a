package relayd

import (
	"regexp"
	"strings"

	"github.com/postern/postern/internal/outbound"
)

// pathCommand finds the mailbox and the parameters in MAIL or RCPT. A source
// route is dropped (RFC 5321 §4.1.1.3).
var pathCommand = regexp.MustCompile(`^[^:]*:\s*<?(?:@[^:]*:)?((?:"(?:[^"\\]|\\.)*")?[^\s>]*)>?(.*)$`)

// splitCommand returns the path as it was written, and the command for go-smtp to
// check. That is without ORCPT and without an empty local part (RFC 5321 §4.1.2),
// since go-smtp refuses valid kinds of both with a 5xx that would bounce the message.
func splitCommand(command string) (path outbound.Path, forCheck string) {
	at := pathCommand.FindStringSubmatchIndex(command)
	if at == nil {
		return outbound.Path{}, command
	}
	path.Address, forCheck = command[at[2]:at[3]], command[:at[4]]
	if strings.HasPrefix(path.Address, `""@`) {
		forCheck = command[:at[2]] + "empty" + command[at[2]+len(`""`):at[4]]
	}
	for parameter := range strings.FieldsFuncSeq(command[at[4]:], func(r rune) bool { return r == ' ' || r == '\t' }) {
		path.Parameters = append(path.Parameters, parameter)
		if !strings.HasPrefix(strings.ToUpper(parameter), "ORCPT=") {
			forCheck += " " + parameter
		}
	}
	return path, forCheck
}
