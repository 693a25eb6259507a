package acl

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
)

// ruling is what was decided for a recipient, and by which rule.
type ruling struct {
	action door.Action // "" while nothing has been decided
	rule   string
	reply  door.Reply
	reason string
	ours   bool // the fault is on our side
	fault  bool // something has failed; the policy did not ask for this
}

// String is the ruling as the trace shows it.
func (r ruling) String() string {
	text := string(r.action)
	if r.reply.Refuses() {
		text = r.reply.String()
	}
	if r.reason != "" {
		text += " (" + r.reason + ")"
	}
	return text
}

func refusal(rule string, reply door.Reply, reason string) ruling {
	r := ruling{action: door.Reject, rule: rule, reply: reply, reason: reason}
	if reply.Temporary() {
		r.action = door.Defer
	}
	return r
}

// fault is why something could not be decided.
type fault struct {
	cause string     // for the log: it may name our servers
	reply door.Reply // the zero Reply holds the message
	// theirs is set when the sender is at fault, so that waiting may never help.
	theirs bool
}

func ourFault(err error) *fault { return &fault{cause: err.Error(), reply: door.TryLater()} }

func faultRuling(rule string, f *fault) ruling {
	r := refusal(rule, f.reply, f.cause)
	r.fault, r.ours = true, !f.theirs
	return r
}

// replyTemplate is a rule's refusal, with the facts in its text still to be filled in.
type replyTemplate struct {
	door.Reply
	text *walkTemplate // nil when Text is final
}

func (r replyTemplate) render(w *walk) door.Reply {
	reply := r.Reply
	if r.text != nil {
		if text := safetext.Reply(r.text.Render(w)); strings.TrimSpace(text) != "" {
			reply.Text = text
		}
	}
	return reply
}

func defaultReply(r *config.Rule) door.Reply {
	name := safetext.Reply(r.Name)
	switch r.Action {
	case config.Reject:
		return door.Reply{Code: 550, Status: "5.7.1", Text: "Rejected by policy: " + name}
	case config.RateLimit:
		return door.Reply{Code: 450, Status: "4.7.1", Text: "Rate limit reached, try again later: " + name}
	case config.Greylist:
		return door.Reply{Code: 450, Status: "4.7.1", Text: "Greylisted, try again later"}
	default:
		return door.Reply{Code: 451, Status: "4.7.1", Text: "Deferred by policy: " + name}
	}
}

func (c *compiler) compileReply(r *rule) {
	r.reply.Reply = defaultReply(r.Rule)
	if r.Has("reply") {
		text, err := overrideCodes(&r.reply.Reply, r.Reply)
		if err != nil {
			c.problems.Addf(r.At("reply"), "reply: %v", err)
		}
		r.reply.text = c.compileTemplate(r, "reply", text)
	}
	r.soft = switchedOn(r.SoftReject, c.config.SoftReject)
	r.reply.Reply = r.soften(r.reply.Reply)
}

func (r *rule) soften(reply door.Reply) door.Reply {
	if r.soft && !reply.Temporary() {
		reply.Code -= 100
		reply.Status = "4" + reply.Status[1:]
	}
	return reply
}

var replyCodes = regexp.MustCompile(`^(?:(\d{3})(?:\s+|$))?(?:(\d\.\d{1,3}\.\d{1,3})(?:\s+|$))?`)

// overrideCodes takes the codes that the operator's reply starts with, if they
// are of the same class as those in reply, and returns the text after them.
func overrideCodes(reply *door.Reply, written string) (string, error) {
	written = strings.TrimSpace(written)
	if written == "" || strings.ContainsAny(written, "\r\n") {
		return "", errors.New("it must be one line of text")
	}
	found := replyCodes.FindStringSubmatch(written)
	code, status, class := found[1], found[2], reply.Status[:1]
	if code != "" && (code[:1] != class || code[1] > '5') {
		return "", fmt.Errorf("this action needs a code from %[1]s00 to %[1]s59, not %s", class, code)
	}
	if status != "" && status[:1] != class {
		return "", fmt.Errorf("this action needs a status that starts with %s, not %s", class, status)
	}
	if code != "" {
		reply.Code, _ = strconv.Atoi(code) // three digits
	}
	if status != "" {
		reply.Status = status
	}
	return written[len(found[0]):], nil
}
