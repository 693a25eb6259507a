package e2e_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"unicode"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/scannertest"
)

// A soakOrigin is a host that sends to the site.
type soakOrigin struct {
	name  string
	ip    string
	from  string // the client that hands it the mail
	login string
}

var (
	soakPartner = &soakOrigin{name: "partner", ip: "127.0.11.1", from: "127.0.0.1"} // the one host in the senders' SPF records
	soakForger  = &soakOrigin{name: "forger", ip: "127.0.11.2", from: "127.0.0.1"}
	soakOffice  = &soakOrigin{name: "office", ip: "127.0.10.1", from: "127.0.0.1"}
	soakBackup  = &soakOrigin{name: "backup", ip: "127.0.11.3", from: soakForger.ip}
	soakLaptop  = &soakOrigin{name: "laptop", ip: "127.0.11.4", from: "127.0.0.1", login: lab.Login}

	soakOrigins       = []*soakOrigin{soakPartner, soakForger, soakOffice, soakBackup, soakLaptop}
	soakSenderDomains = []string{"example.net", "blocked.example", "banned.example", "barred.example", "fickle.example"}
)

func (o *soakOrigin) trusted() bool { return o == soakOffice || o.login != "" }

// Two users' mail is forwarded to other.example, which knows only the first.
const (
	soakAway = "away@example.org"
	soakLost = "lost@example.org"
)

var (
	soakForwarded   = strings.NewReplacer("away@example.org", "away@other.example", "lost@example.org", "lost@other.example").Replace
	soakUnforwarded = strings.NewReplacer("away@other.example", "away@example.org", "lost@other.example", "lost@example.org").Replace
)

// soakMessage carries its number in its sender, and so does a bounce in its recipient.
type soakMessage struct {
	number int
	soakKind
	recipients []string
	direct     bool // a soakSender brings it, and no Postfix
}

// soakKind is all that the policy reads of a message.
type soakKind struct {
	origin  *soakOrigin
	domain  string // the sender's
	subject string
}

func (m soakMessage) sender() string { return fmt.Sprintf("m%d@%s", m.number, m.domain) }

// received is the header that the origin puts on top.
func (m soakMessage) received() string {
	return fmt.Sprintf("Received: from %s (unknown [%s]) by %s.test (Postfix) with ESMTP id 1\n", lab.Helo, m.origin.from, m.origin.name)
}

func (m soakMessage) body() string {
	body := strings.Repeat("A line of the body.\n", m.number%200)
	if m.subject == "virus" {
		body += scannertest.Virus + "\n"
	}
	return body + "The end.\n"
}

func (m soakMessage) text() string {
	return fmt.Sprintf("From: %s\nSubject: %s\nMessage-ID: <%[1]s>\n\n%[3]s", m.sender(), m.subject, m.body())
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// drawSoakMessage draws awkward mail, for up to four recipients of any kind.
func drawSoakMessage(random *rand.Rand, number int) soakMessage {
	m := soakMessage{number: number, soakKind: soakKind{
		origin:  oneOf(random, soakPartner, soakPartner, soakForger, soakOffice, soakBackup),
		domain:  soakSenderDomains[max(0, random.IntN(20)-15)],
		subject: oneOf(random, "news", "news", "news", "news", "invoice", "invoice", "invoice", "virus"),
	}}
	users := []string{"ann", "bob", "cat", "strict", "wary", "moody", "gone", "suspended", "away"}
	if !m.origin.trusted() { // Trusted mail is refused as a whole, so its fate would hang on who shares a try.
		users = append(users, "picky")
	}
	if m.origin == soakPartner { // Forwarding to a dead address bounces, whoever the sender is.
		users = append(users, "lost")
	}
	for _, i := range random.Perm(len(users))[:1+random.IntN(3)] {
		m.recipients = append(m.recipients, users[i]+"@"+lab.Domain)
	}
	if m.origin != soakBackup && random.IntN(4) == 0 {
		m.recipients = append(m.recipients, outsideRecipient)
	}
	return m
}

// drawDirectMessage draws mail for the soakSender. As in real mail, most of it has
// one recipient, and about half is to be refused.
func drawDirectMessage(random *rand.Rand, number int) soakMessage {
	m := drawSoakMessage(random, number)
	m.direct = true
	if m.origin == soakOffice {
		m.origin = oneOf(random, soakOffice, soakLaptop)
	}
	if random.IntN(12) > 0 {
		m.subject = oneOf(random, m.subject, "news", "news")
		m.recipients = []string{oneOf(random, "ann", "bob", "cat", "strict", "wary", "moody", "gone", "gone", "gone", "gone", "suspended") + "@" + lab.Domain}
	}
	return m
}

const soakMostRecipients = 100

// addCrowd adds numbered users, of whom a few or half have rules of their own.
func (m *soakMessage) addCrowd(random *rand.Rand) {
	size := min(10+random.IntN(120), soakMostRecipients)
	oneIn := oneOf(random, 2, 25)
	for len(m.recipients) < size {
		user := "ann"
		if random.IntN(oneIn) == 0 {
			user = "strict"
			if !m.origin.trusted() && random.IntN(2) == 0 {
				user = "picky"
			}
		}
		m.recipients = append(m.recipients, fmt.Sprintf("%s%d@%s", user, len(m.recipients), lab.Domain))
	}
}

// unnumbered gives the user whose rules a numbered user shares.
func unnumbered(recipient string) string {
	return strings.Join(strings.FieldsFunc(recipient, unicode.IsDigit), "")
}

// soakProbes end each batch. Between them they need every part of the site.
var soakProbes = []soakMessage{
	{soakKind: soakKind{soakPartner, "example.net", "invoice"}, recipients: []string{"strict@example.org"}},
	{soakKind: soakKind{soakPartner, "example.net", "news"}, recipients: []string{"wary@example.org"}},
	{soakKind: soakKind{soakOffice, "example.net", "news"}, recipients: []string{outsideRecipient}},
	{soakKind: soakKind{soakLaptop, "example.net", "news"}, recipients: []string{outsideRecipient}, direct: true},
}

// soakQueuedPerBatch bounds the mail that goes through the origins' Postfixes, whose
// queues and bounces cost several times what the site does.
const soakQueuedPerBatch = 20

// drawSoakMail returns all the messages, by number, and the same cut into batches.
func drawSoakMail(random *rand.Rand, count, batchCount int) (messages []soakMessage, batches [][]soakMessage) {
	messages = make([]soakMessage, 0, count)
	for i := range batchCount {
		first := len(messages)
		drawn := count*(i+1)/batchCount - first - len(soakProbes)
		for j := range drawn {
			if j >= min(drawn*2/3, soakQueuedPerBatch) {
				messages = append(messages, drawDirectMessage(random, len(messages)))
				continue
			}
			m := drawSoakMessage(random, len(messages))
			if random.IntN(25) == 0 {
				m.addCrowd(random)
			}
			messages = append(messages, m)
		}
		for _, probe := range soakProbes {
			probe.number = len(messages)
			messages = append(messages, probe)
		}
		batches = append(batches, slices.Clip(messages[first:]))
	}
	return messages, batches
}
