package e2e_test

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

// soakMessage carries its number in its sender, and so does a bounce in its recipient.
type soakMessage struct {
	number int
	soakKind
	recipients []string
}

// soakKind is all that the policy reads of a message.
type soakKind struct {
	origin  soakOrigin
	domain  string // the sender's
	subject string
}

func (m soakMessage) sender() string { return fmt.Sprintf("m%d@%s", m.number, m.domain) }

func (m soakMessage) text() string {
	body := strings.Repeat("A line of the body.\n", m.number%200)
	if m.subject == "virus" {
		body += scannertest.Virus + "\n"
	}
	return fmt.Sprintf("From: %s\nSubject: %s\nMessage-ID: <%[1]s>\n\n%[3]sThe end.\n", m.sender(), m.subject, body)
}

func drawSoakMessage(random *rand.Rand, number int) soakMessage {
	m := soakMessage{number: number, soakKind: soakKind{
		origin:  []soakOrigin{soakPartner, soakPartner, soakForger, soakOffice, soakBackup}[random.IntN(5)],
		domain:  soakSenderDomains[max(0, random.IntN(16)-12)],
		subject: []string{"news", "news", "news", "news", "invoice", "invoice", "invoice", "virus"}[random.IntN(8)],
	}}
	users := []string{"ann", "bob", "cat", "strict", "picky", "moody", "gone", "suspended"}
	if m.origin == soakOffice {
		// Trusted mail is refused as a whole, so its fate would hang on who shares a try.
		users = slices.DeleteFunc(users, func(user string) bool { return user == "picky" })
	}
	for _, i := range random.Perm(len(users))[:1+random.IntN(3)] {
		m.recipients = append(m.recipients, users[i]+"@"+lab.Domain)
	}
	if m.origin != soakBackup && random.IntN(4) == 0 {
		m.recipients = append(m.recipients, outsideRecipient)
	}
	if random.IntN(25) == 0 {
		m.addCrowd(random)
	}
	return m
}

const soakMostRecipients = 100

// addCrowd adds numbered users, of whom a few or half have rules of their own.
func (m *soakMessage) addCrowd(random *rand.Rand) {
	size := min(10+random.IntN(120), soakMostRecipients)
	oneIn := []int{2, 25}[random.IntN(2)]
	for len(m.recipients) < size {
		user := "ann"
		if random.IntN(oneIn) == 0 {
			user = "strict"
			if m.origin != soakOffice && random.IntN(2) == 0 {
				user = "picky"
			}
		}
		m.recipients = append(m.recipients, fmt.Sprintf("%s%d@%s", user, len(m.recipients), lab.Domain))
	}
}

var digits = regexp.MustCompile(`\d+`)

// unnumbered gives the user whose rules a numbered user shares.
func unnumbered(recipient string) string { return digits.ReplaceAllString(recipient, "") }

// soakProbes messages end each batch. Between them they need every part of the site.
const soakProbes = 2

func soakProbesAt(number int) []soakMessage {
	return []soakMessage{
		{number, soakKind{soakPartner, "example.net", "news"}, []string{"strict@example.org"}},
		{number + 1, soakKind{soakOffice, "example.net", "news"}, []string{outsideRecipient}},
	}
}

// soakFate is what becomes of a recipient: a copy in a mailbox, or a refusal.
type soakFate struct {
	mailbox string
	refusal door.Reply
	late    bool // the refusal comes after the message
}

type soakCase struct {
	soakKind
	recipient string // unnumbered
}

func (m soakMessage) caseOf(recipient string) soakCase {
	return soakCase{m.soakKind, unnumbered(recipient)}
}

// soakLedger knows the mail, and what the policy says of it when nothing is broken.
type soakLedger struct {
	site     *soakSite
	messages []soakMessage
	batches  [][]soakMessage
	allowed  map[soakCase][]soakFate // by any edition of the policy and its list
}

func newSoakLedger(s *soakSite, random *rand.Rand, messages, batches int) *soakLedger {
	b := &soakLedger{site: s, allowed: map[soakCase][]soakFate{}}
	for i := range batches {
		first, end := len(b.messages), messages*(i+1)/batches
		for len(b.messages) < end-soakProbes {
			b.messages = append(b.messages, drawSoakMessage(random, len(b.messages)))
		}
		b.messages = append(b.messages, soakProbesAt(len(b.messages))...)
		b.batches = append(b.batches, b.messages[first:])
	}
	return b
}

func (b *soakLedger) nextBatch() []soakMessage {
	batch := b.batches[0]
	b.batches = b.batches[1:]
	return batch
}

// consultPolicy adds the fates that the files now on disk give.
func (b *soakLedger) consultPolicy() {
	policy, err := setup.Load(b.site.postern.Config, setup.Options{ReadOnly: true})
	b.site.must(err)
	defer func() { _ = policy.Close() }()
	asked := map[soakCase]bool{}
	for _, m := range b.messages {
		for _, recipient := range m.recipients {
			if c := m.caseOf(recipient); !asked[c] {
				asked[c] = true
				if fate := b.explain(policy, m, c.recipient); !slices.Contains(b.allowed[c], fate) {
					b.allowed[c] = append(b.allowed[c], fate)
				}
			}
		}
	}
}

func (b *soakLedger) explain(policy *setup.Setup, m soakMessage, recipient string) soakFate {
	s := b.site
	received := fmt.Sprintf("Received: from %s (unknown [%s]) by %s.test (Postfix) with ESMTP id 1\n", lab.Helo, m.origin.from, m.origin.name)
	text, err := message.Read(strings.NewReader(received + m.text()))
	s.must(err)
	defer func() { _ = text.Close() }()
	from, err := explain.ParseRecipient(m.sender())
	s.must(err)
	to, err := explain.ParseRecipient(recipient)
	s.must(err)

	var verdict *explain.Recipient
	proctest.WaitFor(s.t, "a verdict that no fault has touched", func() bool {
		verdict = explain.Play(s.t.Context(), policy, explain.Case{
			Door: door.Postfix, Peer: door.Peer{IP: netip.MustParseAddr(m.origin.ip), Helo: m.origin.name + ".test"},
			Sender: from, Recipients: []address.Address{to}, Message: text,
		}).Recipients[0]
		return !verdict.Fault
	})
	switch {
	case verdict.Reply.Code != 0:
		return soakFate{refusal: verdict.Reply, late: verdict.Stage == door.AfterMessage}
	case len(verdict.To) > 0:
		return soakFate{mailbox: verdict.To[0].String()}
	}
	return soakFate{mailbox: recipient}
}

// soakFinding is a way to break a promise.
type soakFinding string

const (
	mailLost         soakFinding = "neither delivered nor refused"
	stillDeferred    soakFinding = "still in a queue after the faults have ended"
	strangerRelayed  soakFinding = "relayed for a stranger"
	wronglyRefused   soakFinding = "refused against the policy"
	wronglyDelivered soakFinding = "delivered against the policy"
	deliveredTwice   soakFinding = "delivered twice"
	twoFates         soakFinding = "both delivered and refused"
	mailDamaged      soakFinding = "delivered with another body"
	backscatter      soakFinding = "bounced to a forged sender"
)

// soakAudit sets what the sinks hold against the ledger.
type soakAudit struct {
	*soakLedger
	findings map[soakFinding][]string
	copies   map[soakEntry]int
	refusals map[soakEntry]int
	queued   map[soakEntry]bool
	notices  int
	diverted int
}

type soakEntry struct {
	number    int
	recipient string
}

// audit accounts for every recipient, once the site has settled.
func (b *soakLedger) audit() *soakAudit {
	s := b.site
	for edition := range 4 {
		s.writePolicy(edition&1 != 0)
		s.writeList(edition&2 != 0)
		b.consultPolicy()
	}
	a := &soakAudit{soakLedger: b, findings: map[soakFinding][]string{},
		copies: map[soakEntry]int{}, refusals: map[soakEntry]int{}, queued: map[soakEntry]bool{}}
	for _, mta := range append(slices.Collect(maps.Values(s.origins)), s.mx) {
		for _, q := range mta.Queue(s.t) {
			a.enterQueued(q)
		}
	}
	for _, sink := range []*lab.Sink{s.inbox, s.world, s.returned} {
		for _, d := range sink.Deliveries() {
			if d.Sender == "" {
				a.enterBounce(d, sink != s.returned)
			} else {
				a.enterCopy(d, sink != s.inbox)
			}
		}
	}
	a.balance()
	return a
}

func (a *soakAudit) find(kind soakFinding, m soakMessage, detail string) {
	a.findings[kind] = append(a.findings[kind], fmt.Sprintf("%s from the %s (%s): %s", m.sender(), m.origin.name, m.subject, detail))
}

func (a *soakAudit) messageOf(sender string) soakMessage {
	local, _, _ := strings.Cut(sender, "@")
	number, err := strconv.Atoi(strings.TrimPrefix(local, "m"))
	a.site.must(err)
	return a.messages[number]
}

// enterQueued takes held mail for stuck too, since junk_to leaves no reason to hold any.
func (a *soakAudit) enterQueued(q lab.Queued) {
	m := a.messageOf(cmp.Or(q.Sender, strings.Join(q.Recipients, " "))) // a bounce is known by its recipient
	a.find(stillDeferred, m, fmt.Sprintf("%+v", q))
	for _, recipient := range q.Recipients {
		a.queued[soakEntry{m.number, recipient}] = true
	}
}

func (a *soakAudit) refusedLate(m soakMessage, recipient string) bool {
	return slices.ContainsFunc(a.allowed[m.caseOf(recipient)], func(f soakFate) bool { return f.late })
}

// mayRefuse allows for recipients whom different rules refuse after the message.
// SMTP has one reply for them all, so it may be in another's words.
func (a *soakAudit) mayRefuse(m soakMessage, recipient, reply string) bool {
	for _, other := range m.recipients {
		for _, f := range a.allowed[m.caseOf(other)] {
			fits := f.mailbox == "" && strings.HasSuffix(reply, f.refusal.Text) &&
				strings.Contains(reply, fmt.Sprintf("%d %s", f.refusal.Code, f.refusal.Status))
			if fits && (other == recipient || f.late && a.refusedLate(m, recipient)) {
				return true
			}
		}
	}
	return false
}

// mayDivert reports whether a refused copy may go to junk instead, as it does when
// too many would have to wait: the message is a stranger's, and someone else takes it.
func (a *soakAudit) mayDivert(m soakMessage, recipient string) bool {
	return m.origin != soakOffice && a.refusedLate(m, recipient) &&
		slices.ContainsFunc(m.recipients, func(other string) bool {
			return slices.ContainsFunc(a.allowed[m.caseOf(other)], func(f soakFate) bool { return f.mailbox != "" })
		})
}

func (a *soakAudit) enterCopy(d lab.Delivery, outside bool) {
	m := a.messageOf(d.Sender)
	if outside && m.origin != soakOffice {
		a.find(strangerRelayed, m, fmt.Sprint(d.Recipients))
	}
	_, sent, _ := strings.Cut(m.text(), "\n\n")
	if _, got, _ := strings.Cut(strings.ReplaceAll(d.Data, "\r\n", "\n"), "\n\n"); got != sent {
		a.find(mailDamaged, m, fmt.Sprint(d.Recipients))
	}
	for _, mailbox := range d.Recipients {
		recipient := strings.Replace(mailbox, "+Junk@", "@", 1)
		allowed := a.allowed[m.caseOf(recipient)]
		switch named := slices.Contains(m.recipients, recipient); {
		case named && slices.Contains(allowed, soakFate{mailbox: unnumbered(mailbox)}):
		case named && mailbox != recipient && a.mayDivert(m, recipient):
			a.diverted++
		default:
			a.find(wronglyDelivered, m, fmt.Sprintf("to %s, want %v", mailbox, allowed))
		}
		entry := soakEntry{m.number, recipient}
		// If relayd dies between the remote's 250 and its own, SMTP has no cure (RFC 1047).
		if a.copies[entry]++; a.copies[entry] > 1 && !outside {
			a.find(deliveredTwice, m, mailbox)
		}
	}
}

var (
	foldedLine      = regexp.MustCompile(`\r\n[ \t]+`)
	failedInABounce = regexp.MustCompile(`(?s)Final-Recipient: rfc822; *(\S+).*?Diagnostic-Code: ([^\r]*)`)
)

// enterBounce reads a DSN. The forger's own go nowhere that we could prevent.
func (a *soakAudit) enterBounce(d lab.Delivery, ours bool) {
	m := a.messageOf(d.Recipients[0])
	if ours {
		a.notices++
	}
	if m.origin == soakBackup || ours && m.origin == soakForger {
		a.find(backscatter, m, d.Header.Get("From"))
	}
	for _, failed := range failedInABounce.FindAllStringSubmatch(foldedLine.ReplaceAllString(d.Data, " "), -1) {
		recipient, reply := failed[1], failed[2]
		allowed := a.allowed[m.caseOf(recipient)]
		if !a.mayRefuse(m, recipient, reply) {
			a.find(wronglyRefused, m, fmt.Sprintf("%s got %q, want %v", recipient, reply, allowed))
		}
		a.refusals[soakEntry{m.number, recipient}]++
	}
}

func (a *soakAudit) balance() {
	var recipients, repeats int
	for _, m := range a.messages {
		for _, recipient := range m.recipients {
			entry := soakEntry{m.number, recipient}
			if a.copies[entry]+a.refusals[entry] == 0 && !a.queued[entry] {
				a.find(mailLost, m, recipient)
			}
			if a.copies[entry] > 0 && a.refusals[entry] > 0 {
				a.find(twoFates, m, recipient)
			}
			recipients++
			repeats += max(0, a.copies[entry]-1)
		}
	}
	var retries int
	for _, mta := range a.site.origins {
		retries += strings.Count(mta.Log(), "status=deferred")
	}
	a.site.t.Logf("%d recipients: %d delivered and %d refused, after %d deferrals; %d notices, %d refused copies in junk, %d second copies",
		recipients, len(a.copies), len(a.refusals), retries, a.notices, a.diverted, repeats)
}
