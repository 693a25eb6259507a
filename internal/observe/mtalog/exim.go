package mtalog

import (
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// isEximID knows the ids of before and since Exim 4.97.
func isEximID(id string) bool {
	if len(id) != 16 && len(id) != 23 || id[6] != '-' {
		return false
	}
	process, fraction, _ := strings.Cut(id[7:], "-")
	return isAlphanumeric(id[:6]) && isAlphanumeric(process) && isAlphanumeric(fraction)
}

// exim reads the main log (chapter "Log files" of Exim's specification). The parts into
// which Exim splits a long line for syslog start with "[1\2]", and so match nothing.
func (p *parser) exim(e entry) {
	_, text := cutEximStamp(e.text) // syslog gets it too
	if pid, rest, _ := strings.Cut(text, "] "); strings.HasPrefix(pid, "[") && isDigits(pid[1:]) {
		text = rest
	}
	id, rest, _ := strings.Cut(text, " ")
	if !isEximID(id) {
		p.eximRefused(e, "", text)
		return
	}
	flag, details, _ := strings.Cut(rest, " ")
	event := Event{MTA: "exim", QueueID: id, Reply: rest}
	switch {
	case flag == "<=":
		p.eximArrival(id, details)
	case flag == "=>", flag == "->", flag == ">>":
		p.eximDelivery(e, id, Sent, details)
	case flag == "==":
		p.eximDelivery(e, id, Deferred, details)
	case flag == "**":
		p.eximDelivery(e, id, Bounced, details)
	case flag == "Completed":
		p.messages.forget(id)
	case flag == "Frozen", strings.HasPrefix(rest, "frozen by "):
		event.Status = Held
	case strings.HasPrefix(rest, "Unfrozen by "), strings.HasPrefix(rest, "unfrozen by "):
		event.Status = Released
	case strings.HasPrefix(rest, "removed by "):
		event.Status = Deleted
	case rest == "cancelled by timeout_frozen_after":
		event.Status = Expired
	case strings.HasPrefix(rest, "cancelled by "):
		event.Status = Bounced
	default:
		p.eximRefused(e, id, rest)
	}
	if event.Status != "" {
		p.add(e, event)
	}
}

// eximArrival reads "SENDER H=HOST P=esmtp S=SIZE id=MESSAGE-ID".
func (p *parser) eximArrival(id, text string) {
	known := p.messages.begin(id)
	sender, text, _ := cutUnquoted(text, ' ')
	known.Sender = spellSender(sender)
	text, _ = known.cutEximClient(text)
	for text != "" {
		var field string
		field, text, _ = cutUnquoted(text, ' ')
		if header, isID := strings.CutPrefix(field, "id="); isID {
			known.MessageID = messageID(header)
			return
		}
	}
}

// cutEximClient reads "H=NAME (HELO) [IP]:PORT", of which only the IP is always there.
func (e *Envelope) cutEximClient(s string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(s, "H=")
	if !ok || rest == "" {
		return s, false
	}
	var name, helo string
	if rest[0] != '(' && rest[0] != '[' {
		name, rest, _ = strings.Cut(rest, " ")
	}
	if inner, hasHelo := strings.CutPrefix(rest, "("); hasHelo {
		helo, rest, _ = strings.Cut(inner, ") ")
		// helo_accept_junk_hosts lets any text into a HELO.
		if strings.Contains(rest, ") [") {
			return s, false
		}
	}
	ip, rest, _ := strings.Cut(rest, " ")
	ip, _, _ = strings.Cut(ip, "]")
	if !strings.HasPrefix(ip, "[") || !e.setClient(name, ip[1:]) {
		return s, false
	}
	e.Helo = clean(helo, maxName)
	return rest, true
}

// eximRefused reads "H=HOST F=<SENDER> temporarily rejected RCPT <RECIPIENT>: REASON",
// and the same for the other stages.
func (p *parser) eximRefused(e entry, id, text string) {
	event := Event{MTA: "exim", Status: Refused, QueueID: id}
	text, hasClient := event.cutEximClient(text)
	if !hasClient {
		return
	}
	field, text, _ := cutUnquoted(text, ' ')
	for strings.Contains(field, "=") {
		if sender, isSender := strings.CutPrefix(field, "F="); isSender && event.Sender == nil {
			event.Sender = spellSender(sender)
		}
		field, text, _ = cutUnquoted(text, ' ')
	}
	temporary := field == "temporarily"
	if temporary {
		field, text, _ = strings.Cut(text, " ")
	}
	if field != "rejected" {
		return
	}
	stage, argument, _ := strings.Cut(text, " ")
	switch stage {
	case "RCPT", "MAIL":
		path, rest, bracketed := cutPath(argument, "<")
		if !bracketed {
			path, _, _ = cutUnquoted(argument, ':')
			rest = argument[len(path):]
		}
		if stage == "RCPT" {
			event.Recipient = spell(path)
		} else {
			event.Sender = spellSender(path)
		}
		text = rest
	case "VRFY", "EXPN", "ETRN", "AUTH":
		return
	}
	// A login is not quoted, and so may have been what was read so far.
	if strings.Contains(text, " rejected RCPT ") || strings.Contains(text, " rejected after DATA") {
		return
	}
	if e.text == p.eximRefusal {
		p.eximRefusal = ""
		return
	}
	p.eximRefusal = e.text
	_, reason, _ := strings.Cut(text, ": ")
	event.Reply = withCode(reason, temporary)
	p.add(e, event)
}

// eximDelivery reads `TARGET <ORIGINAL> R=ROUTER T=TRANSPORT H=HOST [IP] C="REPLY"`.
// A failure has ": REASON" in place of the reply.
func (p *parser) eximDelivery(e entry, id string, status Status, text string) {
	target, original, text, ok := cutEximAddresses(text)
	if !ok {
		return
	}
	event := Event{MTA: "exim", Status: status, QueueID: id, Original: spell(original)}
	event.Recipient = clean(address.ParseUnquoted(target).String(), maxName)
	isAddress := strings.Contains(target, "@") && target[0] != '|' && target[0] != '/'
	if !isAddress && original != "" {
		event.Recipient = event.Original
	}
	event.Relay, event.Reply = eximOutcome(text)
	switch {
	case target == ":blackhole:":
		event.Status, event.Reply = Deleted, "sent to :blackhole:"
	case status == Bounced && event.Reply == "retry timeout exceeded":
		event.Status = Expired
	case status == Deferred:
		// Each run of the queue says this anew, and it would hide the cause.
		known := p.messages.of(id)
		if known.deferred && strings.HasPrefix(event.Reply, "retry time ") {
			return
		}
		known.deferred = true
	}
	p.add(e, event)
}

// cutEximAddresses reads "TARGET (PARENT) <ORIGINAL>". Exim writes the target without its
// quotes, so a client could put a whole line there. But then the original follows, in
// quotes or with backslashes, and such an original further on shows the misreading.
func cutEximAddresses(s string) (target, original, rest string, ok bool) {
	target, _, _ = strings.Cut(s, " ")
	if target != ":blackhole:" {
		target = strings.TrimSuffix(target, ":")
	}
	if before, after, found := strings.Cut(s, " <"); found && before != target {
		path, _, _ := cutUnquoted(after, '>')
		isCommand := strings.HasPrefix(s, "|") || strings.HasPrefix(s, "/")
		if isCommand || strings.EqualFold(before, address.Parse(path).String()) {
			target = before
		}
	}
	rest = s[len(target):]
	if strings.HasPrefix(rest, " (") {
		_, rest, _ = cutUnquoted(rest, ')')
	}
	original, rest, _ = cutPath(rest, " <")
	for later := rest; strings.Contains(later, " <"); {
		_, later, _ = strings.Cut(later, " <")
		if i := strings.IndexAny(later, `>"\`); i >= 0 && later[i] != '>' {
			return "", "", "", false
		}
	}
	return target, original, rest, target != "" && rest != ""
}

func eximOutcome(text string) (relay, reply string) {
	for text != "" {
		var field string
		field, text, _ = cutUnquoted(text, ' ')
		field, isLast := strings.CutSuffix(field, ":")
		switch key, value, _ := strings.Cut(field, "="); {
		case key == "T", key == "H":
			relay = value
		case strings.HasPrefix(field, "["):
			relay += strings.TrimSuffix(field, "*")
		case key == "C": // escaped for the log, and again for the quotes
			return relay, unescape(unescape(strings.TrimSuffix(strings.TrimPrefix(value, `"`), `"`)))
		}
		if isLast {
			return relay, unescape(eximRemoteReply(text))
		}
	}
	return relay, ""
}

// eximRemoteReply unwraps "SMTP error from remote mail server after COMMAND: REPLY".
func eximRemoteReply(reason string) string {
	rest, isRemote := strings.CutPrefix(reason, "SMTP error from remote mail server after ")
	for isRemote && rest != "" {
		_, rest, _ = cutUnquoted(rest, ':')
		if reply := strings.TrimPrefix(rest, " "); hasCode(reply) {
			return reply
		}
	}
	return reason
}
