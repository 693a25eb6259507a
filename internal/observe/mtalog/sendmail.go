package mtalog

import (
	"maps"
	"slices"
	"strings"
)

// maxWaitingRefusals bounds the refusals that wait for their envelope.
const maxWaitingRefusals = 4096

// isSendmailID knows eight characters for the time and a count, and then a process id.
func isSendmailID(id string) bool {
	return len(id) >= 13 && len(id) <= 18 && isAlphanumeric(id[:8]) && isDigits(id[8:])
}

func (p *parser) sendmail(e entry) {
	if strings.HasPrefix(e.text, "ruleset=check_relay, ") {
		p.sendmailRefusedClient(e)
		return
	}
	id, text, _ := strings.Cut(e.text, ": ")
	if !isSendmailID(id) {
		return
	}
	text = unescape(text)

	// Until the message has arrived, sendmail logs a bad MAIL or RCPT as "ARGUMENT... ERROR".
	// The argument is whatever the client sent, and may look like any other line.
	inSession := strings.TrimLeft(id[8:], "0") == e.pid && p.messages.find(id) == nil
	if inSession && strings.Contains(text, "... ") {
		p.sendmailError(e, id, text)
		return
	}
	event := Event{MTA: "sendmail", QueueID: id}
	switch key, value, _ := strings.Cut(text, "="); key {
	case "from":
		p.sendmailArrival(id, value)
	case "to":
		p.sendmailDelivery(e, id, value)
	case "Milter: to", "Milter: from":
		argument, rest, _ := cutUnquoted(value, ',')
		if reply, refused := strings.CutPrefix(rest, " reject="); refused && !strings.Contains(reply, ", reject=") {
			p.sendmailRefused(e, id, key == "Milter: to", argument, reply)
		}
	case "Milter: data, reject":
		event.Status, event.Reply = Refused, withCode(value, strings.HasPrefix(value, "4"))
	case "quarantine":
		event.Status, event.Reply = Held, value
	case "unquarantine":
		event.Status = Released
	case "discarded":
		event.Status, event.Reply = Deleted, text
	default: // "ID OF THE NOTICE: DSN: REASON"
		notice, rest, _ := strings.Cut(text, ": ")
		_, reason, _ := strings.Cut(rest, ": ")
		if isSendmailID(notice) && strings.HasPrefix(reason, "Cannot send message for ") {
			event.Status, event.Reply = Expired, reason
		}
	}
	if event.Status != "" {
		p.add(e, event)
	}
}

// sendmailError reads "<RECIPIENT>... ERROR", which has no code, and
// "ruleset=NAME, arg1=ADDRESS, relay=CLIENT, reject=CODE ADDRESS... ERROR".
func (p *parser) sendmailError(e entry, id, text string) {
	before, reason, _ := strings.Cut(text, "... ")
	if strings.Contains(reason, "... ") {
		return
	}
	if recipient, rest, isPath := cutPath(before, "<"); isPath && rest == "" {
		lower := strings.ToLower(reason)
		temporary := strings.HasPrefix(lower, "deferred") || strings.Contains(lower, "try again") || strings.Contains(lower, "temporar")
		p.sendmailRefused(e, id, true, recipient, withCode(reason, temporary))
		return
	}
	ruleset, rest, _ := strings.Cut(before, ", arg1=")
	argument, rest, _ := cutUnquoted(rest, ',')
	_, codes, _ := strings.Cut(rest, ", reject=")
	codes, repeats := strings.CutSuffix(codes, argument)
	if repeats && strings.Trim(codes, "0123456789. ") == "" && (ruleset == "ruleset=check_rcpt" || ruleset == "ruleset=check_mail") {
		p.sendmailRefused(e, id, ruleset == "ruleset=check_rcpt", argument, codes+reason)
	}
}

// sendmailRefused keeps a refusal until the end of its transaction, which is when sendmail
// logs the sender and the client.
func (p *parser) sendmailRefused(e entry, id string, ofRecipient bool, argument, reply string) {
	event := Event{MTA: "sendmail", Status: Refused, QueueID: id, Reply: withCode(reply, strings.HasPrefix(reply, "4"))}
	if !ofRecipient {
		event.Sender = spellSender(argument)
	} else if event.Recipient = spell(argument); event.Recipient == "" {
		return
	}
	p.add(e, event)
	p.refusals[id] = append(p.refusals[id], p.events...)
	p.refusalsLen += len(p.events)
	p.events = p.events[:0]
	if p.refusalsLen > maxWaitingRefusals {
		for _, id := range slices.Sorted(maps.Keys(p.refusals)) {
			p.events = append(p.events, p.refusals[id]...)
		}
		p.refusals, p.refusalsLen = map[string][]Event{}, 0
	}
}

// sendmailRefusedClient reads "ruleset=check_relay, arg1=NAME, arg2=IP, relay=CLIENT, reject=REPLY".
func (p *parser) sendmailRefusedClient(e entry) {
	_, rest, _ := strings.Cut(e.text, ", relay=")
	client, reply, _ := strings.Cut(rest, ", reject=")
	event := Event{MTA: "sendmail", Status: Refused, Reply: unescape(reply)}
	if event.setSendmailClient(client) && hasCode(event.Reply) {
		p.add(e, event)
	}
}

// sendmailArrival reads "SENDER, size=..., msgid=MESSAGE-ID, proto=ESMTP, relay=CLIENT". The
// Message-ID may hold anything, so what follows it is read from the end.
func (p *parser) sendmailArrival(id, text string) {
	known := p.messages.begin(id)
	text, client, _ := cutLast(text, ", relay=")
	known.setSendmailClient(client)
	sender, rest, _ := cutUnquoted(text, ',')
	if strings.HasPrefix(rest, " size=") {
		known.Sender = spellSender(sender)
	}
	if _, header, found := strings.Cut(rest, ", msgid="); found {
		header, _, _ = cutLast(header, ", proto=")
		known.MessageID = messageID(header)
	}
	for _, refusal := range p.refusals[id] {
		refusal.Envelope = known.Envelope
		p.events = append(p.events, refusal)
	}
	p.refusalsLen -= len(p.refusals[id])
	delete(p.refusals, id)
}

// setSendmailClient reads "USER@NAME [IP] (may be forged)", of which only the IP is always there.
func (e *Envelope) setSendmailClient(s string) bool {
	const cutAt = 100 // so a longer one ends in what the client chose
	if len(s) >= cutAt {
		return false
	}
	s, unverified := strings.CutSuffix(s, " (may be forged)")
	name, ip, _ := cutLast(s, "[")
	ip, closed := strings.CutSuffix(ip, "]")
	name = strings.TrimSpace(name[strings.LastIndexByte(name, '@')+1:])
	if unverified {
		name = ""
	}
	return closed && e.setClient(name, ip)
}

// sendmailDelivery reads "RECIPIENT,RECIPIENT, ctladdr=OWNER, delay=..., relay=RELAY, dsn=CODE, reply=REPLY, stat=STATUS".
func (p *parser) sendmailDelivery(e entry, id, text string) {
	var recipients []string
	for text != "" && text[0] != ' ' {
		var recipient string
		recipient, text, _ = cutUnquoted(text, ',')
		recipients = append(recipients, recipient)
	}
	// An address that sendmail has shortened, or one with a comment, may have ended early.
	if strings.Count(text, " delay=") != 1 {
		return
	}
	event, owner := sendmailOutcome(text)
	if event.Status == "" {
		return
	}
	event.MTA, event.QueueID = "sendmail", id
	// The owner is the user whose .forward this is, or else a sender on this host.
	if known := p.messages.find(id); known != nil && known.Sender != nil && *known.Sender != owner {
		event.Original = owner
	}
	for _, recipient := range recipients {
		// What a client gave keeps its angle brackets.
		event.Recipient, event.Aliased = spell(recipient), event.Original == "" && !strings.HasPrefix(recipient, "<")
		p.add(e, event)
	}
}

// sendmailOutcome takes the status from dsn=, which comes before any words of the remote's.
func sendmailOutcome(text string) (event Event, owner string) {
	var class Status
	for text != "" {
		key, value, _ := strings.Cut(text, "=")
		switch key {
		case " quarantine":
			event.Status = Held
			event.Reply, _, _ = cutLast(value, ", stat=")
			return event, owner
		case " reply":
			event.Status = class
			event.Reply, _, _ = cutLast(value, ", stat=")
			return event, owner
		case " stat":
			event.Status, event.Reply = class, strings.TrimPrefix(value, "Deferred: ")
			if reply, quotes := strings.CutPrefix(value, "Sent ("); quotes {
				event.Reply = "250 " + strings.TrimSuffix(reply, ")")
			} else if class == Sent && value != "Sent" {
				event.Status = ""
			}
			return event, owner
		}
		var field string
		field, text, _ = cutUnquoted(text, ',')
		switch key, value, _ := strings.Cut(field, "="); key {
		case " ctladdr":
			value, _, _ = cutLast(value, " (")
			owner = spell(value)
		case " mailer", " relay":
			event.Relay = value
		case " dsn":
			class = dsnClasses[value[:min(len(value), 2)]]
		}
	}
	return Event{}, ""
}

var dsnClasses = map[string]Status{"2.": Sent, "4.": Deferred, "5.": Bounced}
