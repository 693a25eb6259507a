package spf

import (
	"strings"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth/authres"
)

// Field returns the Received-SPF field that records the result (§9.1).
func (r Result) Field() message.Field {
	var pairs []string
	if r.Query.IP.IsValid() {
		pairs = append(pairs, "client-ip="+quote(r.Query.IP.String()))
	}
	pairs = append(pairs,
		"envelope-from="+quote(r.Query.Sender.String()),
		"helo="+quote(r.Query.Helo),
		"receiver="+quote(r.Query.Receiver))
	if r.Identity != "" {
		pairs = append(pairs, "identity="+string(r.Identity))
	}
	value := " " + string(r.Result) + " " + authres.Comment(r.Reason) + "\r\n\t" + strings.Join(pairs, ";\r\n\t")
	return message.Field{Name: "Received-SPF", Value: value}
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote gives a dot-atom or a quoted string that fits on a line.
func quote(text string) string {
	if text != "" && only(text, letters+digits+"-_.") && !strings.Contains("."+text+".", "..") && len(text) <= maxDomain {
		return text
	}
	text = safetext.Reply(text)
	return `"` + quoter.Replace(text[:min(len(text), maxDomain)]) + `"`
}

// Method returns the result for Authentication-Results (RFC 8601 §2.7.2).
func (r Result) Method() authres.Method {
	if r.Identity == "" { // nothing was checked, as for a trusted client
		return authres.NewMethod("spf", r.Outcome)
	}
	subject := r.Domain
	if sender := r.Query.Sender.String(); authres.Bare(sender) {
		subject = sender
	}
	return authres.NewMethod("spf", r.Outcome, authres.Property{Name: "smtp." + string(r.Identity), Value: subject})
}
