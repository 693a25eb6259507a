package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/testkit/historytest"
)

// trafficZone lets the honest senders pass SPF and DMARC.
func trafficZone() (lines []string) {
	for _, domain := range []string{"example.net", "supplier.example", "bank.example", "news.example"} {
		lines = append(lines, domain+` TXT "v=spf1 ip4:203.0.113.0/24 -all"`, "_dmarc."+domain+` TXT "v=DMARC1; p=reject"`)
	}
	return lines
}

var (
	mailboxes    = []string{"sales@example.org", "accounts@example.org", "support@example.org", "office@example.org", "orders@example.com", "info@example.com"}
	workSubjects = []string{"Invoice %d", "Re: Order %d", "Delivery note %d", "Quote %d for the spring range", "Question about ticket %d", "Rückfrage zu Auftrag %d"}
	spamSubjects = []string{"You have won %d euros", "Last chance: %d watches", "Parcel %d could not be delivered"}
)

// traffic makes up the mail of a small site.
type traffic struct {
	*rand.Rand
	mail []historytest.Mail
}

// trafficUntil gives a week of mail, in the order of its times.
func trafficUntil(now time.Time) []historytest.Mail {
	t := &traffic{Rand: rand.New(rand.NewPCG(1, 2))}
	kinds := []struct {
		anHour float64
		byDay  bool
		send   func(time.Time)
	}{
		{14, true, t.letter}, {5, true, t.reply}, {2, true, t.newsletter}, {0.7, true, t.fromSmallServer},
		{3, false, t.spam}, {1, false, t.forgery}, {2, false, t.fromSpamNetwork}, {0.5, false, t.relayAttempt},
	}
	for at := now.AddDate(0, 0, -7); at.Before(now); at = at.Add(time.Minute) {
		daylight := 0.2 + 1.6*math.Pow(math.Sin(math.Pi*float64(at.Hour())/24), 4)
		for _, kind := range kinds {
			chance := kind.anHour / 60
			if kind.byDay {
				chance *= daylight
			}
			if t.Float64() < chance {
				kind.send(at.Add(-time.Duration(t.IntN(60_000)) * time.Millisecond))
			}
		}
	}
	t.stolenLogin(now.Add(-50 * time.Minute))
	slices.SortStableFunc(t.mail, func(a, b historytest.Mail) int { return a.Time.Compare(b.Time) })
	return slices.DeleteFunc(t.mail, func(m historytest.Mail) bool { return m.Time.After(now) })
}

func (t *traffic) oneOf(choices ...string) string { return choices[t.IntN(len(choices))] }

// compose makes a message that the scanner gives about this score.
func (t *traffic) compose(at time.Time, client, sender string, subjects []string, score float64) historytest.Mail {
	return historytest.Mail{
		Time: at, Client: client, TLS: true, Sender: sender, Recipients: []string{t.oneOf(mailboxes...)}, Delivered: true,
		Subject: fmt.Sprintf(t.oneOf(subjects...), 1000+t.IntN(9000)), Size: int64(2000 + t.IntN(90_000)),
		Checks: map[string]check.Result{"spam": {Score: math.Round(score*10+float64(t.IntN(30))) / 10}},
	}
}

func (t *traffic) letter(at time.Time) {
	domain := t.oneOf("example.net", "supplier.example", "supplier.example", "bank.example")
	m := t.compose(at, fmt.Sprint("203.0.113.", 10+len(domain)), t.oneOf("billing@", "dispatch@", "contact@")+domain, workSubjects, 0)
	m.ClientName = "mail." + domain
	if other := t.oneOf(mailboxes...); t.IntN(4) == 0 && other != m.Recipients[0] {
		m.Recipients = append(m.Recipients, other)
	}
	t.mail = append(t.mail, m)
}

func (t *traffic) newsletter(at time.Time) {
	m := t.compose(at, "203.0.113.80", fmt.Sprintf("bounce-%d@news.example", t.IntN(3)), []string{"This week in trade, issue %d"}, 3.6)
	m.ClientName, m.From = "out.news.example", "Trade News <editor@news.example>"
	t.mail = append(t.mail, m)
}

// fromSmallServer has no host name and no TLS, so it is greylisted and comes again.
func (t *traffic) fromSmallServer(at time.Time) {
	shop := t.IntN(1000)
	m := t.compose(at, fmt.Sprintf("2001:db8:%d::25", shop), fmt.Sprintf("owner@shop%d.example", shop), []string{"Enquiry about article %d"}, 1)
	m.TLS, m.Helo = false, "localhost"
	t.mail = append(t.mail, m)
	m.Time = at.Add(9 * time.Minute)
	t.mail = append(t.mail, m)
}

func (t *traffic) reply(at time.Time) {
	m := t.compose(at, "198.51.100.7", t.oneOf(mailboxes...), workSubjects, 0)
	m.Login, m.Helo, m.Recipients = m.Sender, "laptop", []string{t.oneOf("billing@supplier.example", "contact@example.net")}
	switch t.IntN(25) {
	case 0:
		m.Recipients = []string{"biling@supplier.example"}
		m.Log = []mtalog.Event{{Status: mtalog.Bounced, Recipient: m.Recipients[0], Relay: "mx.supplier.example", Reply: "550 5.1.1 No such user"}}
	case 1:
		m.Recipients = []string{"archive@example.net"}
		m.Log = []mtalog.Event{{Status: mtalog.Deferred, Recipient: m.Recipients[0], Relay: "mx.example.net", Reply: "452 4.2.2 Mailbox full"}}
	}
	t.mail = append(t.mail, m)
}

func (t *traffic) stranger(at time.Time, network int, score float64) historytest.Mail {
	host := network + t.IntN(100)
	m := t.compose(at, fmt.Sprint("192.0.2.", host), fmt.Sprintf("offer@deals%d.example", t.IntN(30)), spamSubjects, score)
	m.ClientName, m.TLS = fmt.Sprintf("host-%d.pool.example", host), t.IntN(2) == 0
	return m
}

func (t *traffic) spam(at time.Time)            { t.mail = append(t.mail, t.stranger(at, 130, 8)) }
func (t *traffic) fromSpamNetwork(at time.Time) { t.mail = append(t.mail, t.stranger(at, 1, 12)) }

func (t *traffic) forgery(at time.Time) {
	m := t.stranger(at, 130, 4)
	m.From, m.Subject = "Your bank <security@bank.example>", "Confirm your account today"
	t.mail = append(t.mail, m)
}

func (t *traffic) relayAttempt(at time.Time) {
	m := t.stranger(at, 130, 0)
	m.Recipients = []string{"test@elsewhere.example"}
	t.mail = append(t.mail, m)
}

// stolenLogin sends until the hourly plan locks it.
func (t *traffic) stolenLogin(at time.Time) {
	for n := range 14 {
		m := t.stranger(at.Add(time.Duration(n)*7*time.Second), 130, 0)
		m.Login, m.Sender, m.TLS, m.Recipients = "shop@example.com", "shop@example.com", true, nil
		for i := range 5 {
			m.Recipients = append(m.Recipients, fmt.Sprintf("customer%d@elsewhere.example", 5*n+i))
		}
		t.mail = append(t.mail, m)
	}
}
