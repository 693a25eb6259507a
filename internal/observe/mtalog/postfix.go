package mtalog

import (
	"cmp"
	"strings"
)

// postfixMaxText is where Postfix cuts a line. A client could make one end where it likes.
const postfixMaxText = 2000

// isPostfixID knows both forms that postconf(5) gives under enable_long_queue_ids.
func isPostfixID(id string) bool {
	isHex := func(c byte) bool { return '0' <= c && c <= '9' || 'A' <= c && c <= 'F' }
	isLong := len(id) >= 12 && isAlphanumeric(id) && strings.Contains(id[10:], "z")
	return len(id) >= 6 && len(id) <= 32 && (consistsOf(id, isHex) || isLong)
}

// postfix passes over the commands that any user may run, such as postdrop and postlog.
func (p *parser) postfix(e entry, daemon string) {
	id, text, _ := strings.Cut(e.text, ": ")
	if len(e.text) >= postfixMaxText {
		return
	}
	if id == "NOQUEUE" && (daemon == "smtpd" || daemon == "postscreen") {
		p.postfixSession(e, "", text)
	}
	if !isPostfixID(id) {
		return
	}
	switch daemon {
	case "smtpd", "qmqpd":
		p.postfixSession(e, id, text)
	case "pickup":
		p.postfixPickup(e, id, text)
	case "cleanup":
		p.postfixCleanup(e, id, text)
	case "qmgr", "oqmgr":
		p.postfixQueueManager(e, id, text)
	case "postsuper":
		p.postfixOperator(e, id, text)
	case "smtp", "lmtp", "local", "virtual", "pipe", "error", "discard":
		p.postfixDelivery(e, id, text, daemon == "discard")
	}
}

// postfixActions are what access tables, header checks and milters can do to a message.
var postfixActions = map[string]Status{
	"reject": Refused, "milter-reject": Refused,
	"hold": Held, "milter-hold": Held,
	"discard": Deleted, "milter-discard": Deleted,
}

// postfixSession reads "client=NAME[IP]", and
// "ACTION: STAGE from NAME[IP]: REPLY; from=<SENDER> to=<RECIPIENT> proto=ESMTP helo=<HELO>".
func (p *parser) postfixSession(e entry, id, text string) {
	if client, isClient := strings.CutPrefix(text, "client="); isClient && id != "" {
		p.messages.begin(id).cutPostfixClient(client)
		return
	}
	action, text, _ := strings.Cut(text, ": ")
	stage, text, _ := strings.Cut(text, " from ")
	event := Event{MTA: "postfix", Status: postfixActions[action], QueueID: id}
	if event.Status == "" || event.Status != Refused && id == "" || stage == "VRFY" || stage == "ETRN" {
		return
	}
	text, hasClient := event.cutPostfixClient(text)
	tail, ok := cutPostfixTail(text)
	if !hasClient || !ok {
		return
	}
	event.Sender, event.Helo, event.Reply = tail.sender, tail.helo, tail.before
	if event.Status == Refused {
		event.Reply = withCode(event.Reply, strings.HasPrefix(event.Reply, "4"))
		if stage == "RCPT" {
			event.Recipient = tail.recipient
		}
	}
	if known := p.messages.find(id); known != nil {
		known.Sender, known.Helo, event.MessageID = event.Sender, event.Helo, known.MessageID
	}
	p.add(e, event)
}

// cutPostfixClient reads "NAME[IP]" and any port, and returns what follows the next ": ".
func (e *Envelope) cutPostfixClient(s string) (rest string, ok bool) {
	name, s, _ := strings.Cut(s, "[")
	ip, s, _ := strings.Cut(s, "]")
	_, rest, _ = strings.Cut(s, ": ")
	return rest, e.setClient(name, ip)
}

// postfixTail is the envelope with which Postfix ends a line about an action.
type postfixTail struct {
	before, after   string
	sender          *string
	recipient, helo string
}

// cutPostfixTail fails if the line has two tails. What comes before the true one repeats
// an address without its quotes, or a header.
func cutPostfixTail(s string) (tail postfixTail, ok bool) {
	before, rest, hasSender := strings.Cut(s, "; from=<")
	if hasSender {
		var sender, recipient string
		sender, rest, _ = cutUnquoted(rest, '>')
		recipient, rest, _ = cutPath(strings.TrimPrefix(rest, ","), " to=<") // postscreen has commas
		rest, ok = strings.CutPrefix(strings.TrimPrefix(rest, ","), " proto=")
		tail.sender, tail.recipient = spellSender(sender), spell(recipient)
	} else {
		before, rest, ok = strings.Cut(s, "; proto=")
	}
	if !ok || strings.Count(s, "; from=<") > 1 || strings.Contains(rest, " proto=") {
		return postfixTail{}, false
	}
	if _, helo, hasHelo := strings.Cut(rest, " helo=<"); hasHelo {
		helo, rest, _ = strings.Cut(helo, ">")
		tail.helo = clean(helo, maxName)
	}
	tail.before = before
	_, tail.after, _ = strings.Cut(rest, ": ")
	return tail, true
}

// postfixPickup ties a message that "postsuper -r" has queued again to its old id.
func (p *parser) postfixPickup(e entry, id, text string) {
	if !strings.HasPrefix(text, "uid=") {
		return
	}
	fresh := p.messages.begin(id)
	_, old, _ := cutLast(text, "> orig_id=")
	if !isPostfixID(old) {
		return
	}
	if known := p.messages.find(old); known != nil {
		fresh.Envelope = known.Envelope
	}
	p.add(e, Event{MTA: "postfix", Status: Sent, QueueID: old, NextQueueID: id, Relay: "local", Reply: "queued again as " + id})
	p.messages.forget(old)
}

// postfixCleanup reads "message-id=ID", and the actions of milters and of header and body
// checks. The latter quote the message, of which no part may get into an event.
func (p *parser) postfixCleanup(e entry, id, text string) {
	if header, isID := strings.CutPrefix(text, "message-id="); isID {
		p.messages.of(id).MessageID = messageID(header)
		return
	}
	action, rest, _ := strings.Cut(text, ": ")
	event := Event{MTA: "postfix", Status: postfixActions[action], QueueID: id}
	if event.Status == "" {
		p.postfixDelivery(e, id, text, false)
		return
	}
	// The id and the action are certain even where the rest is not.
	tail, ok := cutPostfixTail(rest)
	if ok {
		known := p.messages.of(id)
		known.Sender, known.Helo = tail.sender, tail.helo
	}
	if strings.HasPrefix(action, "milter-") {
		_, event.Reply, _ = strings.Cut(tail.before, ": ")
	} else {
		event.Reply = cmp.Or(tail.after, "by header_checks or body_checks")
	}
	if event.Status == Refused {
		event.Reply = withCode(event.Reply, strings.HasPrefix(event.Reply, "4"))
	}
	p.add(e, event)
	if event.Status != Held {
		p.messages.forget(id)
	}
}

// postfixQueueManager reads the sender's lines from their ends, which no client can reach.
func (p *parser) postfixQueueManager(e entry, id, text string) {
	rest, isSender := strings.CutPrefix(text, "from=<")
	sender, news, _ := cutLast(rest, ">, ")
	switch {
	case text == "removed":
		p.messages.forget(id)
	case !isSender:
		p.postfixDelivery(e, id, text, false)
	case strings.HasPrefix(news, "size="):
		p.messages.of(id).Sender = spellSender(sender)
	case strings.HasPrefix(news, "status=expired,"), strings.HasPrefix(news, "status=force-expired,"):
		p.messages.of(id).Sender = spellSender(sender)
		p.add(e, Event{MTA: "postfix", Status: Expired, QueueID: id, Reply: strings.TrimPrefix(news, "status=")})
	}
}

func (p *parser) postfixOperator(e entry, id, text string) {
	event := Event{MTA: "postfix", QueueID: id, Reply: text + " by postsuper"}
	switch text {
	case "placed on hold":
		event.Status = Held
	case "released from hold":
		event.Status = Released
	case "removed":
		event.Status = Deleted
		defer p.messages.forget(id)
	default:
		return
	}
	p.add(e, event)
}

// postfixDelivery reads "to=<RECIPIENT>, orig_to=<ORIGINAL>, relay=RELAY, ..., status=STATUS (REPLY)".
func (p *parser) postfixDelivery(e entry, id, text string, discards bool) {
	recipient, rest, isDelivery := cutPath(text, "to=<")
	original, rest, _ := cutPath(rest, ", orig_to=<")
	rest, hasRelay := strings.CutPrefix(rest, ", relay=")
	// With info_log_address_format = internal, an address has no quotes to say where it ends.
	if !isDelivery || !hasRelay || strings.Contains(rest, ">, relay=") {
		return
	}
	relay, rest, _ := strings.Cut(rest, ", ")
	_, rest, _ = strings.Cut(rest, ", status=")
	status, reply, _ := strings.Cut(rest, " (")
	event := Event{
		MTA: "postfix", QueueID: id, Recipient: spell(recipient), Original: spell(original),
		Reply: postfixRemoteReply(strings.TrimSuffix(reply, ")")),
	}
	if relay != "none" {
		event.Relay = relay
	}
	switch {
	case status == "sent" && discards:
		event.Status = Deleted
	case status == "sent":
		event.Status = Sent
	case status == "deferred", status == "SOFTBOUNCE":
		event.Status = Deferred
	case status == "bounced":
		event.Status = Bounced
	default: // a probe of an address
		return
	}
	p.add(e, event)
}

// postfixRemoteReply unwraps "host HOST said: REPLY (in reply to RCPT TO command)".
func postfixRemoteReply(reason string) string {
	rest, isHost := strings.CutPrefix(reason, "host ")
	_, rest, _ = strings.Cut(rest, " ")
	reply, said := strings.CutPrefix(rest, "said: ")
	if !isHost || !said {
		return reason
	}
	reply, _, _ = cutLast(reply, " (in reply to ")
	return reply
}
