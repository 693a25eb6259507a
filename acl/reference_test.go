package acl

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/policy/condition"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/reference"
)

// factMeanings describes each fact. Its type, values and stage come from the table of facts.
var factMeanings = map[string]string{
	"arc.result":          `The result of checking the ARC chain. It is always "none" on Exim, which sends no body.`,
	"arc.sealer":          `The domain of the latest sealer of an ARC chain that passed.`,
	"attachments":         `The files in the message. Each has the members in the next table. See [attachments.md](attachments.md).`,
	"check.NAME.action":   `The action that the check's server suggests.`,
	"check.NAME.hit":      `Whether the check found something. [Each type of check](#checks) says what that means.`,
	"check.NAME.score":    `The check's score.`,
	"check.NAME.symbols":  `The names of what the check found, such as the rules of a spam scanner.`,
	"check.NAME.text":     `The check's own words, as one line.`,
	"client.asn":          `The number of the client's autonomous system, that is, of its network's operator. It is 0 if the file in [geo] does not have the address.`,
	"client.connections":  `How many sessions the client has open. Only milterd counts them. See [limits.md](limits.md).`,
	"client.country":      `The ISO 3166 code of the client's country, such as "DE", from the file in [geo]. If the file does not say where the address is, it is the country where the network is registered.`,
	"client.helo":         `The name that the client gave in HELO or EHLO.`,
	"client.ip":           `The IP address of the original client, also behind a load balancer or an external relay.`,
	"client.login":        `The name that the client logged in with.`,
	"client.login_domain": `The part of the login after the at sign.`,
	"client.name":         `The client's host name, if it is forward-confirmed.`,
	"client.tls":          `Whether the client uses TLS.`,
	"client.trusted":      `Whether the peer has logged in or is in relay.networks, and is neither a load balancer nor an external relay.`,
	"contact":             `What the recipient thinks of the sender. For mail from a login, it is known at RCPT. See [contacts.md](contacts.md).`,
	"dkim.domains":        `The domains whose DKIM signatures verified. See [authentication.md](authentication.md).`,
	"dmarc.disposition":   `What the domain's owner asks for this message. It is "none" unless the result is "fail". It is a step milder than the policy if the record has t=y, or if the message is outside the record's 'pct'.`,
	"dmarc.domain":        `The domain whose DMARC record was used.`,
	"dmarc.policy":        "The policy in the DMARC record. That is its `p`, its `sp` for a subdomain, or its `np` for a subdomain that does not exist.",
	"dmarc.reason":        `The reason for the DMARC result, as one line that is safe in a reply. The words may change, so let conditions test dmarc.result.`,
	"dmarc.result":        `The DMARC result. It is "none" if there is no usable record. It is "permerror" if the message has no From header, several, or one with two domains.`,
	"header_from.address": `The address in the From header, if the message has one clear author. For several authors in one domain, it is just @domain.`,
	"header_from.domain":  `The domain of header_from.address.`,
	"header_from.local":   `The part of header_from.address before the at sign.`,
	"header_from.name":    `The display name in From, decoded, without quotes and with single spaces. It keeps its capitals. A faulty From has a name too, and several names are joined by commas.`,
	"message.size":        `The size of the message in bytes.`,
	"message.truncated":   `Whether 'attachments' and urls.domains may be incomplete, because the message is past a limit. See [attachments.md](attachments.md).`,
	"peer.ip":             `The IP address of the host that connected. It differs from client.ip if that host is an external relay.`,
	"peer.proxy":          `The IP address of the load balancer in between. Only Exim reports it.`,
	"peer.relay":          `The name of the [[external_relay]] that connected, if one did.`,
	"recipient.address":   `The recipient's address, with its tag.`,
	"recipient.base":      `The recipient's address without its tag: ann@example.org for ann+news@example.org.`,
	"recipient.domain":    `The recipient's domain.`,
	"recipient.external":  `Whether the recipient is outside local_domains.`,
	"recipient.forwarded": `Whether an alias sends a copy to another site. See [forwarding.md](forwarding.md).`,
	"recipient.local":     `The part of the recipient's address before the at sign, with its tag.`,
	"sender.address":      `The envelope sender.`,
	"sender.base":         `The envelope sender without its tag.`,
	"sender.contact":      `The same as 'contact', but judged by the envelope sender alone.`,
	"sender.domain":       `The domain of the envelope sender.`,
	"sender.local":        `The part of the envelope sender before the at sign.`,
	"server.port":         `The MTA's port that the client connected to.`,
	"spf.explanation":     `The domain's own words about an SPF fail, from its exp= modifier. They are safe in a reply, and usually empty.`,
	"spf.guess":           `The same as spf.result, except that a domain with no record is judged by the key spf.guess. It never counts for DMARC or for notices.`,
	"spf.helo":            `The SPF result for the HELO name, whatever the sender is. It never counts for DMARC, and is in no header.`,
	"spf.result":          `The SPF result for the sender's domain. For the null sender it is the result for the HELO name, and "none" if that is an address. See [authentication.md](authentication.md).`,
	"time.clock":          `The time of day in the policy's timezone, such as "08:30:00".`,
	"time.date":           `The date in the policy's timezone, such as "2030-12-24".`,
	"time.hour":           `The hour in the policy's timezone, from 0 to 23.`,
	"time.weekday":        `The day of the week in the policy's timezone.`,
	"urls.domains":        `The registered domains of the links in the message. See [attachments.md](attachments.md).`,
}

var actionMeanings = map[config.Action]string{
	"accept":            `Accepts the recipient, and so shields it from the rules below.`,
	"reject":            `Refuses the mail with 550 5.7.1.`,
	"defer":             `Tells the client to try again later, with 451 4.7.1.`,
	"hold":              `Puts the message into the MTA's own quarantine. See [held-mail.md](held-mail.md).`,
	"discard":           `Drops this recipient's copy, and logs that. The sender is not told.`,
	"junk":              `Sends a local recipient's copy to message.junk_to. It adds the header "X-Spam-Flag: YES" if it cannot do that, or if every copy is junk.`,
	"header":            `Adds a header to the message, once. The header cannot have a fact about the recipient, because the other recipients would see it.`,
	"log":               "Adds the rule's name to the field `matched` of the log line.",
	"limit":             `Counts the mail, and answers 450 4.7.1 if it is over the [limit](#limit). See [limits.md](limits.md).`,
	"greylist":          `Answers 450 4.7.1 until an unknown client has [waited and tried again](#greylist). See [limits.md](limits.md).`,
	"list_add":          `[Puts a fact into a list](#list_add), for good or for a time. See [lists.md](lists.md).`,
	"replace_recipient": `Sends the recipient's copy to other addresses. See [routing.md](routing.md).`,
	"replace_sender":    `Changes the envelope sender of the whole message. See [routing.md](routing.md).`,
	"remove_header":     `Removes the headers of that name. See [routing.md](routing.md).`,
}

func TestReferenceHasEveryFact(t *testing.T) {
	var problems tomlfile.Problems
	services := door.Services{Checks: map[string]*configured.Check{"NAME": {}}}
	compiler := newCompiler(config.Parse("", nil, &problems), nil, services, &problems, &problems)
	compiler.compileGeo()
	all := compiler.facts

	c := reference.New(t, "## Facts")
	c.Say("A fact is a value that a rule can read: in its `when`, or in braces in a `reply` or a `header`. A text that is not known\n" +
		"is `\"\"`. A rule waits for the message if one of its facts does. Mail from an [external relay](glossary.md#external-relay) is\n" +
		"always judged after the message. See [Conditions](conditions.md), and [what each MTA shows](mtas.md).")
	c.Table("Fact", "Type", "Known", "Meaning")
	for _, name := range slices.Sorted(maps.Keys(all.vocabulary)) {
		f := all.byName[name]
		c.Row(reference.Code(name), f.typeInWords(), f.stageInWords(), reference.Prose(factMeanings[name]))
	}
	c.Row("`condition.NAME`", "true or false", "when its facts are", "Whether that [named condition](#condition) holds.")
	c.Row("`score.NAME`", "number", "when its facts are", "The sum of the weights in that [score](#score) whose conditions hold.")
	c.Row("`setting.NAME`", "that of its `default`", "at RCPT, or when the facts in its query are", "The value of that [setting](#setting).")

	c.Say("Read the members of an attachment as in `any(attachments, .extension == \"exe\")`.")
	c.Table("Member", "Type", "Meaning")
	c.Row("`.name`", "text", "The name under which a mail program would save the file, or `\"\"` if it has none.")
	c.Row("`.extension`", "text", "What follows the last dot of the name, in lower case.")
	c.Row("`.type`", "text", "The media type, told from the first 4 KiB and not from what the sender claims. It is `\"\"` if those cannot be read.")
	c.Row("`.size`", "number", "The decoded size in bytes. For a file in an archive, it is the unpacked size that the archive states.")
	c.Row("`.encrypted`", "true or false", "True for a file in an archive that needs a password, and for that archive.")
	c.Keep("..")

	for name := range factMeanings {
		if _, exists := all.byName[name]; !exists {
			t.Errorf("factMeanings describes %s, which is no fact", name)
		}
	}
}

func (f fact) typeInWords() string {
	switch {
	case f.Flag != nil:
		return "true or false"
	case f.Number != nil:
		return "number"
	case f.List != nil || f.Texts != nil:
		return "list"
	case f.Literal == nil:
		return "text"
	}
	// A fact with a fixed set of values names them when it is compared with anything else.
	if _, err := f.Literal("far from any of the values"); err != nil {
		if _, values, fixed := strings.Cut(err.Error(), "it is one of "); fixed {
			return reference.Quoted(strings.Split(values, ", ")...)
		}
	}
	return "text"
}

func (f fact) stageInWords() string {
	switch {
	case f.check != "":
		return "when the check has [what it reads](#checks)"
	case f.needs.any(needMessage | needAuthor):
		return "after the message"
	}
	return "at RCPT"
}

func TestReferenceHasEveryFunction(t *testing.T) {
	c := reference.New(t, "## Functions")
	c.Say("A condition can call these functions, and also [those of the expr language](https://expr-lang.org/docs/language-definition).\n" +
		"An argument that is shown in quotes must be written out, and cannot be a fact.")
	c.Table("Function", "Type", "Known", "Meaning")
	for _, f := range []struct{ name, arguments, gives, meaning string }{
		{condition.HeaderFunc, `"Subject"`, "text", "The first header of that name, unfolded and decoded."},
		{condition.HeadersFunc, `"Received"`, "list", "Every header of that name, from the top. Use it as in `any(headers(\"Received\"), # contains \"x\")`."},
		{condition.ListedFunc, `"file:vips.txt", sender.address`, "true or false", "Whether a [list](lists.md), or an array of entries, has the value."},
		{condition.LookupFunc, `"pgsql:FILE.cf", sender.domain`, "text", "What a table of two columns, or Redis, has for exactly that key. It is `\"\"` if there is nothing."},
		{condition.OwnsFunc, "sender.address", "true or false", "Whether the client's login [may send as](accounts.md) that address."},
	} {
		known := "when its argument is"
		if (factTable{}).needs([]string{f.name}).any(needMessage) {
			known = "after the message"
		}
		c.Row(reference.Code(f.name+"("+f.arguments+")"), f.gives, known, f.meaning)
	}
	c.Keep("..")
}

func TestReferenceHasEveryAction(t *testing.T) {
	c := reference.New(t, "## Actions")
	c.Say("The action is what a [rule](#rule) does when it applies. The table has only the keys that belong to some actions. Every rule\n" +
		"can have the others. See [Rules](configuration.md#rules), and [what each MTA can do](mtas.md).")
	c.Table("Action", "Needs the key", "May have", "The rules below", "What it does")
	for _, a := range actions() {
		below := "still run"
		if a.alwaysEnds() {
			below = "do not run"
		} else if a.ends != "" {
			below = "run if the mail passes"
		}
		c.Row(reference.Code(string(a.name)), cmp.Or(reference.Code(a.requires...), "none"), cmp.Or(reference.Code(a.takes...), "none"),
			below, reference.Prose(actionMeanings[a.name]))
	}
	c.Keep("..")
}
