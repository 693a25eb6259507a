package e2e_test

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// soakFinding is a way to break a promise.
type soakFinding string

const (
	mailLost         soakFinding = "neither delivered, held nor refused"
	stillDeferred    soakFinding = "still in a queue after the faults have ended"
	strangerRelayed  soakFinding = "relayed for a stranger"
	wronglyRefused   soakFinding = "refused against the policy"
	wronglyDelivered soakFinding = "delivered against the policy"
	wronglyHeld      soakFinding = "held against the policy"
	deliveredTwice   soakFinding = "delivered twice"
	twoFates         soakFinding = "both delivered and refused"
	mailDamaged      soakFinding = "delivered with another body"
	backscatter      soakFinding = "bounced to a forged sender"
	senderKept       soakFinding = "forwarded without SRS"
	lockIgnored      soakFinding = "taken from a locked login"
	mailUnknown      soakFinding = "not of our sending"
	historyWrong     soakFinding = "told otherwise by the history"
)

// soakLedger enters each delivery and refusal as it happens, and sets it against
// the policy. It keeps no text, so that a long run fits in memory.
type soakLedger struct {
	messages []soakMessage
	fates    soakFates

	mu       sync.Mutex
	accounts map[soakEntry]soakAccount
	findings map[soakFinding][]string
	notices  int
	diverted int
	srs      int // copies forwarded
}

type soakEntry struct {
	number    int
	recipient string
}

// soakAccount is what became of one recipient.
type soakAccount struct {
	copies               int
	refused, held, stuck bool
}

func newSoakLedger(messages []soakMessage, fates soakFates) *soakLedger {
	return &soakLedger{messages: messages, fates: fates, accounts: map[soakEntry]soakAccount{}, findings: map[soakFinding][]string{}}
}

func (b *soakLedger) find(kind soakFinding, m soakMessage, detail string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.findings[kind] = append(b.findings[kind], fmt.Sprintf("%s from the %s (%s, to %d): %s", m.sender(), m.origin.name, m.subject, len(m.recipients), detail))
}

func (b *soakLedger) account(m soakMessage, recipient string) soakAccount {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.accounts[soakEntry{m.number, recipient}]
}

// change runs under the ledger's lock, and so may add to its totals too.
func (b *soakLedger) change(m soakMessage, recipient string, change func(*soakAccount)) soakAccount {
	b.mu.Lock()
	defer b.mu.Unlock()
	entry := soakEntry{m.number, recipient}
	account := b.accounts[entry]
	change(&account)
	b.accounts[entry] = account
	return account
}

var numberedSender = regexp.MustCompile(`(?:^|=)m(\d+)@`) // also inside an SRS address

func (b *soakLedger) messageOf(sender string) (soakMessage, bool) {
	if match := numberedSender.FindStringSubmatch(sender); match != nil {
		if number, _ := strconv.Atoi(match[1]); number < len(b.messages) {
			return b.messages[number], true
		}
	}
	b.find(mailUnknown, soakMessage{soakKind: soakKind{origin: &soakOrigin{}}}, sender)
	return soakMessage{}, false
}

// A soakPlace is where mail ends.
type soakPlace int

const (
	inOurMailboxes soakPlace = iota
	inTheWorld               // all other domains, reached by relayd
	atItsOrigin              // the bounces that the origins' Postfixes write
)

func (b *soakLedger) enterDelivery(d lab.Delivery, place soakPlace) {
	// Postfix tells its postmaster of a session in which a lookup or a queue file has failed.
	if place == inOurMailboxes && d.Sender == "double-bounce@"+lab.Hostname && strings.HasPrefix(d.Recipients[0], "postmaster@") {
		return
	}
	m, ok := b.messageOf(cmp.Or(d.Sender, d.Recipients[0]))
	switch {
	case ok && d.Sender == "":
		b.enterBounce(m, d, place != atItsOrigin)
	case ok:
		b.enterCopy(m, d, place != inOurMailboxes)
	}
}

func (b *soakLedger) enterCopy(m soakMessage, d lab.Delivery, outside bool) {
	if _, body, _ := strings.Cut(strings.ReplaceAll(d.Data, "\r\n", "\n"), "\n\n"); body != m.body() {
		b.find(mailDamaged, m, fmt.Sprint(d.Recipients))
	}
	for _, arrived := range d.Recipients {
		mailbox := soakUnforwarded(arrived)
		recipient, forwarded := strings.Replace(mailbox, "+Junk@", "@", 1), mailbox != arrived
		if outside && !forwarded && !m.origin.trusted() {
			b.find(strangerRelayed, m, arrived)
		}
		if forwarded && !strings.HasPrefix(d.Sender, "SRS0=") {
			b.find(senderKept, m, arrived)
		}
		allowed := b.fates.of(m, recipient)
		asSaid := slices.Contains(allowed, soakFate{mailbox: unnumbered(mailbox)})
		diverted := !asSaid && mailbox != recipient && b.fates.mayDivert(m, recipient)
		if !slices.Contains(m.recipients, recipient) || !asSaid && !diverted {
			b.find(wronglyDelivered, m, fmt.Sprintf("to %s, want %v", arrived, allowed))
		}
		account := b.change(m, recipient, func(a *soakAccount) {
			a.copies++
			b.diverted += oneIf(diverted)
			b.srs += oneIf(forwarded)
		})
		// If relayd dies between the remote's 250 and its own, SMTP has no cure (RFC 1047).
		if account.copies > 1 && !outside {
			b.find(deliveredTwice, m, arrived)
		}
	}
}

func oneIf(holds bool) int {
	if holds {
		return 1
	}
	return 0
}

var (
	foldedLine      = regexp.MustCompile(`\r\n[ \t]+`)
	failedInABounce = regexp.MustCompile(`(?s)Final-Recipient: rfc822; *(\S+).*?Diagnostic-Code: ([^\r]*)`)
)

// enterBounce reads a DSN. The forger's own go nowhere that we could prevent.
func (b *soakLedger) enterBounce(m soakMessage, d lab.Delivery, ours bool) {
	if ours && (m.origin == soakForger || m.origin == soakBackup) {
		b.find(backscatter, m, d.Header.Get("From"))
	}
	if d.Recipients[0] != m.sender() {
		b.find(mailLost, m, "its bounce went to "+d.Recipients[0])
	}
	for _, failed := range failedInABounce.FindAllStringSubmatch(foldedLine.ReplaceAllString(d.Data, " "), -1) {
		recipient := soakUnforwarded(failed[1])
		b.enterRefusal(m, recipient, failed[2])
		b.change(m, recipient, func(*soakAccount) { b.notices += oneIf(ours && recipient != soakLost) })
	}
}

func (b *soakLedger) enterRefusal(m soakMessage, recipient, reply string) {
	if m.origin == soakBackup {
		b.find(backscatter, m, "the backup got "+reply)
	}
	if !b.fates.mayRefuse(m, recipient, reply) {
		b.find(wronglyRefused, m, fmt.Sprintf("%s got %q, want %v", recipient, reply, b.fates.of(m, recipient)))
	}
	b.change(m, recipient, func(a *soakAccount) { a.refused = true })
}

// enterQueued takes what is left in a queue once the site has settled.
func (b *soakLedger) enterQueued(q lab.Queued) {
	m, ok := b.messageOf(cmp.Or(q.Sender, q.Recipients[0])) // a bounce is known by its recipient
	if !ok {
		return
	}
	if !q.Held {
		b.find(stillDeferred, m, fmt.Sprintf("%+v", q))
	} else if !b.fates.mayHold(m) {
		b.find(wronglyHeld, m, fmt.Sprintf("%+v", q))
	}
	for _, mailbox := range q.Recipients {
		recipient := soakUnforwarded(strings.Replace(mailbox, "+Junk@", "@", 1))
		if account := b.account(m, recipient); q.Held && (account.held || account.copies > 0) {
			b.find(deliveredTwice, m, mailbox+" on hold")
		}
		b.change(m, recipient, func(a *soakAccount) { a.held, a.stuck = q.Held, !q.Held })
	}
}

// balance accounts for every recipient, and returns the totals in words.
func (b *soakLedger) balance() string {
	var recipients, delivered, held, refused, repeats int
	for _, m := range b.messages {
		for _, recipient := range m.recipients {
			a := b.account(m, recipient)
			if a == (soakAccount{}) {
				b.find(mailLost, m, recipient)
			}
			if a.refused && (a.copies > 0 || a.held) {
				b.find(twoFates, m, recipient)
			}
			recipients++
			delivered += oneIf(a.copies > 0)
			held += oneIf(a.held)
			refused += oneIf(a.refused)
			repeats += max(0, a.copies-1)
		}
	}
	return fmt.Sprintf("%d messages, %d recipients: %d delivered, %d held and %d refused; %d forwarded, %d told by a notice, %d refused copies in junk, %d second copies",
		len(b.messages), recipients, delivered, held, refused, b.srs, b.notices, b.diverted, repeats)
}

// report fails the test with what has been found since the last report.
func (b *soakLedger) report(t *testing.T) {
	t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	defer clear(b.findings)
	for _, kind := range slices.Sorted(maps.Keys(b.findings)) {
		cases := b.findings[kind]
		t.Errorf("%s: %d, such as\n%s", kind, len(cases), strings.Join(cases[:min(len(cases), 10)], "\n"))
	}
}
