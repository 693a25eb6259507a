package e2e_test

// The rows of docs/mtas.md in which the columns differ.
const (
	rowHeaders   = "Rules on headers, DKIM, DMARC and ARC"
	rowMixed     = "Recipients whose message rules differ"
	rowModes     = "`mixed = \"divert\"`, `\"notify\"`"
	rowJunk      = "`junk`"
	rowDiscard   = "`discard`"
	rowEdits     = "`replace_recipient`, `replace_sender`, `remove_header`"
	rowRelay     = "An external relay's original client"
	rowMalformed = "Addresses that the MTA refuses unasked"
	rowDown      = "While Postern is down"
)

func differs(row, want string, columns ...column) difference {
	return difference{row: row, want: want, columns: columns}
}

func answersItself(row, want string, columns ...column) difference {
	return difference{row: row, want: want, columns: columns, unasked: true}
}

var (
	spamKind = []string{"X-Kind: spam"}

	eximSyntax = answersItself(rowMalformed, "501", viaExim, viaPRDR)

	whileDown = []difference{
		answersItself(rowDown, "451 4.3.5", viaPolicyd, viaExim, viaPRDR),
		answersItself(rowDown, "451 4.7.1", viaPostfix),
		answersItself(rowDown, "451 4.3.2", viaSendmail),
	}
)

func relayedFrom(ip string) []string {
	return []string{"Received: from out.example.net (unknown [" + ip + "])\n\tby gateway.example.org (Postfix) with ESMTP"}
}

const (
	relayForLogins = "enabled = true"
	junkFolder     = "junk_to = \"{local}+Junk@{domain}\"\n"
)

// parityTable is sent through every column, in order. Each part reloads Postern.
var parityTable = []struct {
	policy    string
	down      bool
	scenarios []scenario
}{
	{policy: parityPolicy(relayForLogins, junkFolder), scenarios: []scenario{
		// The gate.
		{name: "a stranger writes to us", to: "bob@", want: "250 -> bob@"},
		{name: "a stranger relays", to: "x@other.example", want: "530 5.7.0"},
		{name: "a stranger relays as one of us", from: "ann@example.org", to: "x@other.example", want: "530 5.7.0"},
		{name: "a stranger relays a bounce", from: "<>", to: "x@other.example", want: "530 5.7.0"},
		{name: "a stranger relays among our own", to: "ann@ x@other.example bob@", want: "250, 530 5.7.0, 250 -> ann@, bob@"},
		{name: "a login relays", login: true, to: "x@other.example", want: "250 -> x@other.example"},
		{name: "the office relays", client: officeIP, to: "x@other.example bob@", want: "250, 250 -> bob@, x@other.example"},
		{name: "a rule refuses what the gate lets by", login: true, to: "reject@other.example", want: "550 5.7.1"},
		{name: "accept does not open the gate", to: "postmaster@other.example", want: "530 5.7.0"},
		{name: "an external relay relays", client: gatewayIP, to: "x@other.example", want: "550 5.7.1"},
		{name: "a balancer sends no PROXY header", client: balancerIP, to: "bob@ x@other.example", want: "451 4.3.5, 451 4.3.5"},

		// Odd addresses.
		{name: "a percent route", to: "x%other.example@example.org", want: "530 5.7.0"},
		{name: "a bang path", to: "other.example!x@example.org", want: "530 5.7.0"},
		{name: "a quoted route", to: `"x@other.example"@example.org`, want: "530 5.7.0"},
		{name: "our domain in quotes", to: `"a@example.org"@example.net`, want: "530 5.7.0"},
		{name: "a source route", to: "@example.org:x@other.example", want: "530 5.7.0"},
		{name: "a subdomain", to: "x@sub.example.org", want: "530 5.7.0"},
		{name: "two at signs", to: "x@other.example@example.org", want: "530 5.7.0",
			except: []difference{eximSyntax, answersItself(rowMalformed, "553 5.1.3", viaSendmail)}},
		{name: "an address literal", to: "x@[127.0.0.2]", want: "530 5.7.0", except: []difference{eximSyntax}},
		{name: "a final dot", to: "reject@example.org.", want: "550 5.7.1", except: []difference{eximSyntax}},
		{name: "capitals and a tag", to: "Reject+Tag@EXAMPLE.ORG", want: "550 5.7.1"},
		{name: "needless quotes", to: `"reject"@example.org`, want: "550 5.7.1"},
		{name: "a bare postmaster", to: "postmaster", want: "250 -> postmaster@"},

		// Facts.
		{name: "a blocked client", client: blockedIP, to: "bob@", want: "554 5.7.1"},
		{name: "a blocked HELO", helo: "bad.example", to: "bob@", want: "550 5.7.1"},
		{name: "a confirmed name", client: namedIP, to: "bob@", want: "550 5.7.1"},
		{name: "an unconfirmed name", client: misnamedIP, to: "bob@", want: "250 -> bob@"},
		{name: "a DNS list", client: dnsListedIP, to: "bob@", want: "550 5.7.1"},
		{name: "SPF fails", from: "a@forged.example", to: "bob@", want: "550 5.7.1"},
		{name: "SPF spares a login", login: true, from: "a@forged.example", to: "bob@", want: "250 -> bob@"},
		{name: "the sender's DNS is broken", from: "a@broken.example", to: "bob@", want: "451 4.4.3"},
		{name: "the null sender", from: "<>", to: "noreply@ bob@", want: "550 5.7.1, 250 -> bob@"},
		{name: "without TLS or a login", to: "secure@ staff@", want: "451 4.7.1, 550 5.7.1"},
		{name: "with TLS and a login", tls: true, login: true, to: "secure@ staff@", want: "250, 250 -> secure@, staff@"},

		// Actions.
		{name: "accept", client: blockedIP, to: "bob@ postmaster@", want: "554 5.7.1, 250 -> postmaster@"},
		{name: "reject and defer", to: "reject@ bob@ defer@", want: "550 5.7.1, 250, 451 4.7.1 -> bob@"},
		{name: "a reply stays text", to: "odd@", want: "550 5.7.1"},
		{name: "soft_reject", to: "soft@", want: "450 4.7.1"},
		{name: "shadow and log", to: "shadow@ log@", want: "250, 250 -> log@, shadow@"},
		{name: "hold", to: "hold@", want: "250 -> held for hold@"},
		{name: "discard", to: "void@", want: "250"},
		{name: "junk", to: "junk@", want: "250 -> junk+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowJunk, "250 -> junk@ [x-spam-flag: yes]", viaPolicyd)}},
		{name: "header", to: "tag@ tag2@", want: "250, 250 -> tag2@ [x-tag: 127.0.0.9], tag@ [x-tag: 127.0.0.9]"},
		{name: "limit", from: "bulk@example.net", to: "a@ b@ c@", want: "250, 250, 450 4.7.1 -> a@, b@"},
		{name: "greylist", to: "grey@ bob@", want: "450 4.7.1, 250 -> bob@"},
		{name: "greylist spares the office", client: officeIP, to: "grey@", want: "250 -> grey@"},
		{name: "replace_recipient", to: "team@", want: "250 -> ann@, bob@",
			except: []difference{differs(rowEdits, "250 -> team@", viaPolicyd)}},
		{name: "replace_sender", from: "old@example.net", to: "bob@", want: "250 -> bob@ from new@example.net",
			except: []difference{differs(rowEdits, "250 -> bob@", viaPolicyd)}},
		{name: "remove_header", from: "leaky@example.net", to: "bob@", headers: []string{"X-Secret: 1", "X-Secret: 2"}, want: "250 -> bob@",
			except: []difference{differs(rowEdits, "250 -> bob@ [x-secret: 1] [x-secret: 2]", viaPolicyd)}},

		// Blocks.
		{name: "a source block", from: "a@blocked.example", to: "bob@", want: "550 5.7.1"},
		{name: "a nearer source block", from: "friend@blocked.example", to: "bob@", want: "250 -> bob@"},
		{name: "a destination in a source", from: "a@eu.partner.example", to: "sales@ bob@", want: "451 4.7.1, 250 -> bob@"},
		{name: "a rule on the size", to: "small@", large: true, want: "552 5.3.4 after data"},
		{name: "a rule on a header", to: "strict@", headers: spamKind, want: "550 5.7.1 after data",
			except: []difference{differs(rowHeaders, "250 -> strict@", viaPolicyd)}},
		{name: "an encoded header overrules a refusal", to: "closed@", headers: []string{"X-Kind:\n =?utf-8?q?gr=C3=BC=C3=9Fe?="}, want: "250 -> closed@",
			except: []difference{differs(rowHeaders, "550 5.7.1", viaPolicyd)}},
		{name: "a refusal that waited", to: "closed@", want: "550 5.7.1 after data",
			except: []difference{differs(rowHeaders, "550 5.7.1", viaPolicyd)}},

		// Mixed recipients.
		{name: "lenient, then strict", to: "bob@ small@", large: true, want: "250, 452 then 552 5.3.4 after data -> bob@",
			except: []difference{differs(rowMixed, "250, 552 5.3.4 after data -> bob@", viaPRDR)}},
		{name: "strict, then lenient", to: "small@ bob@", large: true, want: "552 5.3.4 after data, 452 then 250 -> bob@",
			except: []difference{differs(rowMixed, "552 5.3.4 after data, 250 -> bob@", viaPRDR)}},
		{name: "both content", to: "small@ bob@", want: "250, 452 then 250 -> bob@, small@",
			except: []difference{differs(rowMixed, "250, 250 -> bob@, small@", viaPRDR)}},
		{name: "the same rules", to: "strict@ strict2@", headers: spamKind, want: "550 5.7.1 after data, 550 5.7.1 after data",
			except: []difference{differs(rowHeaders, "250, 250 -> strict2@, strict@", viaPolicyd)}},
		{name: "three verdicts", to: "bob@ strict@ unsure@", headers: spamKind,
			want: "250, 452 then 550 5.7.1 after data, 452 then 451 4.7.1 after data -> bob@",
			except: []difference{
				differs(rowMixed, "250, 550 5.7.1 after data, 451 4.7.1 after data -> bob@", viaPRDR),
				differs(rowHeaders, "250, 250, 250 -> bob@, strict@, unsure@", viaPolicyd),
			}},
		{name: "one is refused and one discarded", to: "small@ void@", large: true, want: "552 5.3.4 after data, 452 then 250",
			except: []difference{differs(rowMixed, "552 5.3.4 after data, 250", viaPRDR)}},
		{name: "trusted mail is not split", login: true, to: "bob@ small@", large: true, want: "552 5.3.4 after data, 552 5.3.4 after data",
			except: []difference{differs(rowMixed, "250, 552 5.3.4 after data -> bob@", viaPRDR)}},
		{name: "one is held", to: "bob@ hold@", want: "250, 452 then 250 -> bob@, held for hold@"},
		{name: "one gets a header", to: "tag@ bob@", want: "250, 452 then 250 -> bob@, tag@ [x-tag: 127.0.0.9]"},
		{name: "one is discarded", to: "void@ bob@", want: "250, 250 -> bob@",
			except: []difference{differs(rowDiscard, "250, 452 then 250 -> bob@", viaPolicyd)}},
		{name: "one of a login's is discarded", login: true, to: "void@ bob@", want: "250, 250 -> bob@",
			except: []difference{differs(rowDiscard, "250, 250 -> held for bob@, held for void@", viaPolicyd)}},
		{name: "one is junked by a header", to: "bob@ filed@", headers: spamKind, want: "250, 250 -> bob@, filed+junk@",
			except: []difference{differs(rowHeaders, "250, 250 -> bob@, filed@", viaPolicyd)}},

		// External relays.
		{name: "relayed mail is junked together", client: gatewayIP, to: "reject@ defer@", headers: relayedFrom(strangerIP), want: "250, 250 -> defer+junk@ [x-spam-flag: yes], reject+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowJunk, "250, 250 -> defer@ [x-spam-flag: yes], reject@ [x-spam-flag: yes]", viaPolicyd)}},
		{name: "relayed from a good client", client: gatewayIP, to: "bob@", headers: relayedFrom(strangerIP), want: "250 -> bob@"},
		{name: "relayed from a blocked client", client: gatewayIP, to: "bob@ postmaster@", headers: relayedFrom(blockedIP), want: "250, 250 -> bob+junk@, postmaster@",
			except: []difference{differs(rowRelay, "250, 250 -> bob@, postmaster@", viaPolicyd)}},
		{name: "relayed mail is not rejected", client: gatewayIP, to: "reject@", headers: relayedFrom(strangerIP), want: "250 -> reject+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowJunk, "250 -> reject@ [x-spam-flag: yes]", viaPolicyd)}},
		{name: "relayed mail is not deferred", client: gatewayIP, to: "defer@", headers: relayedFrom(strangerIP), want: "250 -> defer+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowJunk, "250 -> defer@ [x-spam-flag: yes]", viaPolicyd)}},
		{name: "relayed mail is not discarded", client: gatewayIP, to: "void@", headers: relayedFrom(strangerIP), want: "250 -> void+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowJunk, "250 -> void@ [x-spam-flag: yes]", viaPolicyd)}},
		{name: "relayed mail is not throttled", client: gatewayIP, from: "bulk@example.net", to: "grey@", headers: relayedFrom(strangerIP), want: "250 -> grey@"},
		{name: "relayed with broken DNS", client: gatewayIP, from: "a@broken.example", to: "bob@", headers: relayedFrom(strangerIP), want: "250 -> bob+junk@ [x-spam-flag: yes]",
			except: []difference{differs(rowRelay, "250 -> bob@", viaPolicyd)}},
		{name: "relayed in line", client: inlineIP, to: "bob@", headers: relayedFrom(blockedIP), want: "554 5.7.1 after data",
			except: []difference{differs(rowRelay, "250 -> bob@", viaPolicyd)}},
		{name: "a stranger's Received is not believed", to: "bob@", headers: relayedFrom(blockedIP), want: "250 -> bob@"},
	}},

	{policy: parityPolicy("enabled = false", ""), scenarios: []scenario{
		{name: "relay is off", login: true, to: "x@other.example", want: "550 5.7.1"},
		{name: "junk without junk_to", to: "bob@ junk@", want: "250, 452 then 250 -> bob@, junk@ [x-spam-flag: yes]"},
	}},

	{policy: parityPolicy(relayForLogins+"\nrequire_auth = false\nallowed_sender_domains = ['verified.example']\nrequire_spf = true", junkFolder+`mixed = "divert"`), scenarios: []scenario{
		{name: "an allowed sender relays", from: "a@verified.example", to: "x@other.example", want: "250 -> x@other.example"},
		{name: "its forger relays", client: misnamedIP, from: "a@verified.example", to: "x@other.example", want: "550 5.7.1"},
		{name: "divert", to: "bob@ small@", large: true, want: "250, 250 -> bob@, small+junk@",
			except: []difference{
				differs(rowModes, "250, 452 then 552 5.3.4 after data -> bob@", viaPolicyd),
				differs(rowMixed, "250, 552 5.3.4 after data -> bob@", viaPRDR),
			}},
	}},

	{policy: parityPolicy(relayForLogins, `mixed = "notify"`), scenarios: []scenario{
		{name: "notify a verified sender", from: "a@verified.example", to: "bob@ small@", large: true, want: "250, 250 -> bob@, notice about small@",
			except: []difference{
				differs(rowModes, "250, 452 then 552 5.3.4 after data -> bob@", viaPolicyd),
				differs(rowMixed, "250, 552 5.3.4 after data -> bob@", viaPRDR),
			}},
		{name: "notify no other", to: "bob@ small@", large: true, want: "250, 452 then 552 5.3.4 after data -> bob@",
			except: []difference{differs(rowMixed, "250, 552 5.3.4 after data -> bob@", viaPRDR)}},
	}},

	{policy: parityPolicy(relayForLogins, ""), down: true, scenarios: []scenario{
		{name: "down: a stranger writes to us", to: "bob@", except: whileDown},
		{name: "down: a stranger relays", to: "x@other.example", except: whileDown},
		{name: "down: the office relays", client: officeIP, to: "x@other.example", except: whileDown},
	}},
}
