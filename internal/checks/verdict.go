package checks

import (
	"regexp"
	"strings"

	"github.com/postern/postern/check"
)

// verdict is .action for the types that give an MTA orders. Its words are those
// of Postern's own actions.
type verdict string

const (
	verdictContinue verdict = "continue"
	verdictAccept   verdict = "accept"
	verdictReject   verdict = "reject"
	verdictDefer    verdict = "defer"
	verdictHold     verdict = "hold"
	verdictDiscard  verdict = "discard"
)

// replyCodes matches the codes at the start of each line of a refusal (RFC 5321
// section 4.2, RFC 3463 section 2). A rule's reply has codes of its own.
var replyCodes = regexp.MustCompile(`(?m)^([45]\d\d([ -]|$))?([45]\.\d{1,3}\.\d{1,3}( |$))?`)

// result is a hit for any verdict that stops the mail.
func (v verdict) result(text string) check.Result {
	return check.Result{
		Hit:    v != verdictContinue && v != verdictAccept,
		Action: string(v),
		Text:   strings.Join(strings.Fields(replyCodes.ReplaceAllString(text, "")), " "),
	}
}

// refusal is the result for a 4xx or 5xx reply.
func refusal(reply string) check.Result {
	if strings.HasPrefix(reply, "4") {
		return verdictDefer.result(reply)
	}
	return verdictReject.result(reply)
}
