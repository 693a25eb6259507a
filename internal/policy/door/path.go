package door

import "github.com/postern/postern/internal/mail/address"

// RulePath names the verdict of [RefusePath] where it is shown among the rules'.
const RulePath = "address syntax"

// RefusePath is the milter's answer to a RCPT, ahead of all rules, if the MTA may
// read a path differently. It also returns that path. Otherwise the Reply is zero.
func RefusePath(sender, recipient address.Path) (Reply, address.Path) {
	switch {
	case sender.Ambiguous:
		return Reply{Code: 501, Status: "5.1.7", Text: "Bad sender address syntax"}, sender
	case recipient.Ambiguous:
		return Reply{Code: 501, Status: "5.1.3", Text: "Bad recipient address syntax"}, recipient
	}
	return Reply{}, address.Path{}
}
