package acl

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
)

// compileUsualReply is for a refusal whose action has no reply of its own.
func (c *compiler) compileUsualReply(r *rule) {
	usual := door.Reply{Code: 550, Status: "5.7.1", Text: "Rejected by policy: " + r.Name}
	if r.action.ends == door.Defer {
		usual = door.Reply{Code: 451, Status: "4.7.1", Text: "Deferred by policy: " + r.Name}
	}
	c.compileReply(r, usual)
}

// replyTemplate is a rule's refusal, with the facts in its text still to be filled in.
type replyTemplate struct {
	door.Reply
	text *template // nil when Text is final
	soft bool      // soft_reject
}

// compileReply reads a rule's reply key, whose missing parts are the usual one's.
func (c *compiler) compileReply(r *rule, usual door.Reply) {
	usual.Text = safetext.Reply(usual.Text)
	r.reply = replyTemplate{Reply: usual, soft: switchedOn(r.SoftReject, c.config.SoftReject)}
	if r.Has("reply") {
		text, err := overrideCodes(&r.reply.Reply, r.Reply)
		if err != nil {
			c.problems.Addf(r.At("reply"), "reply: %v", err)
		}
		r.reply.text = c.compileTemplate(r, "reply", text)
	}
	r.reply.Reply = r.reply.soften(r.reply.Reply)
}

func (r replyTemplate) soften(reply door.Reply) door.Reply {
	if r.soft && !reply.Temporary() {
		reply.Code -= 100
		reply.Status = "4" + reply.Status[1:]
	}
	return reply
}

func (r replyTemplate) render(t *trial, e effect) door.Reply {
	if e.reply.Refuses() {
		return r.soften(e.reply)
	}
	reply := r.Reply
	if r.text != nil {
		if text := safetext.Reply(r.text.Render(t)); strings.TrimSpace(text) != "" {
			reply.Text = text
		}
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
