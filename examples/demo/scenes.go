package main

import (
	"errors"

	"github.com/postern/postern/internal/testkit/miltertest"
)

type scene struct {
	title string
	play  func(*mta) error
}

func scenes() []scene {
	stranger := miltertest.Client{IP: "203.0.113.9", Helo: "out.example.net"}
	spammer := miltertest.Client{IP: "192.0.2.66", Helo: "pc"}
	user := miltertest.Client{IP: "203.0.113.50", Helo: "laptop", Login: "bob"}
	backup := miltertest.Client{IP: "198.51.100.20", Helo: "mx2.example.org"}
	const bob, ceo, outsider = "bob@example.org", "ceo@example.org", "zoe@other.example"

	return []scene{
		{"A stranger tries to relay", func(m *mta) error {
			return m.askPolicyd(stranger, "ann@example.net", outsider, "530 5.7.0")
		}},
		{"A client from a blocked network writes to us", func(m *mta) error {
			return m.askPolicyd(spammer, "deals@spam.example", bob, "550 5.7.1 192.0.2.66")
		}},
		{"A user who has logged in relays", func(m *mta) error {
			return m.askPolicyd(user, bob, outsider, "OK")
		}},
		{"One message gets two verdicts: the CEO has a rule that Bob has not", func(m *mta) error {
			first := mail{stranger, "ann@example.net", "Subject: Buy gift cards today", []rcpt{{bob, "250"}, {ceo, "452 4.5.3"}}}
			again := first
			again.recipients = []rcpt{{ceo, "250"}}
			return errors.Join(m.send(first, "250", bob), m.send(again, "550 5.7.1"))
		}},
		{"The backup MX's mail is judged on its original client, and never bounced", func(m *mta) error {
			const stamp = " by mx2.example.org (Postfix)"
			spam := mail{backup, "deals@spam.example", "Received: from pc (unknown [192.0.2.66])" + stamp, []rcpt{{bob, "250"}}}
			ham := mail{backup, "ann@example.net", "Received: from out.example.net (unknown [203.0.113.9])" + stamp, []rcpt{{bob, "250"}}}
			return errors.Join(m.send(spam, "250", "bob+Junk@example.org"), m.send(ham, "250", bob))
		}},
	}
}
