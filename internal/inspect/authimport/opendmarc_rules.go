package authimport

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/address"
)

// severalAuthors tells a From with two domains from one that cannot be read. Neither has a header_from.domain.
const severalAuthors = `header("From") matches "@.*,.*@"`

func (i *dmarcImport) convertVerdicts() error {
	if i.has("HoldQuarantinedMessages") && !i.has("RejectFailures") {
		i.note("HoldQuarantinedMessages does nothing in OpenDMARC without RejectFailures, so nothing is held.")
	}
	if !slices.ContainsFunc([]string{"RequiredHeaders", "RejectMultiValueFrom", "RejectFailures"}, i.has) {
		i.note("OpenDMARC refused nothing, so there is no rule.")
		return nil
	}
	tests, err := i.ignoredClients()
	if err != nil {
		return err
	}
	checked := i.exempt("dmarc_exempt", tests)
	add := func(name, action, reply string, when ...string) {
		i.rules = append(i.rules, rule{name: name, when: slices.Concat(checked, when), action: action, reply: reply})
	}

	if i.has("RequiredHeaders") {
		faults := []string{`len(headers("From")) != 1`, `len(headers("Date")) != 1`}
		for _, name := range []string{"Reply-To", "To", "Cc", "Bcc", "Message-ID", "In-Reply-To", "References", "Subject"} {
			faults = append(faults, `len(headers("`+name+`")) > 1`)
		}
		faults = append(faults, `header_from.domain == "" && !(`+severalAuthors+`)`)
		add("required headers", "reject", "550 5.7.1 A header is missing, repeated or unreadable", "(\n  "+strings.Join(faults, " ||\n  ")+")")
		i.note("Postern and OpenDMARC may disagree on whether a faulty From can still be read.")
	}
	if i.has("RejectMultiValueFrom") {
		add("several domains in From", "reject", "550 5.7.1 The From header names more than one domain",
			`header_from.domain == ""`, `len(headers("From")) == 1`, severalAuthors)
	}
	if !i.has("RejectFailures") {
		return nil
	}
	if !i.has("RequiredHeaders") {
		add("several From headers", "reject", "550 5.7.1 More than one From header", `len(headers("From")) > 1`)
		i.differs(i.settings["RequiredHeaders"], "OpenDMARC judges the first of several From headers and Postern none, so a rule refuses such mail")
	}
	if len(i.ignored) > 0 {
		checked = append(checked, "header_from.domain not in "+tomltext.InlineArray(i.ignored))
	}
	add("DMARC", "reject", "550 5.7.1 "+i.rejectText(), `dmarc.disposition == "reject"`)
	if i.has("HoldQuarantinedMessages") {
		// What pct spares from p=reject is quarantined by the RFC, but not by OpenDMARC.
		add("DMARC quarantine", "hold", "", `dmarc.disposition == "quarantine"`, `dmarc.policy == "quarantine"`)
	}
	i.note("If a DNS lookup fails and the verdict hangs on it, the mail is deferred.")
	if !i.has("IgnoreAuthenticatedClients") {
		i.differs(i.settings["IgnoreAuthenticatedClients"], "Postern never judges a login by DMARC; to stop forged senders there, use owns(header_from.address)")
	}
	if !i.has("PublicSuffixList") {
		i.differs(i.settings["PublicSuffixList"], "Postern always applies a parent domain's policy to a subdomain that has none")
	}
	return nil
}

func (i *dmarcImport) rejectText() string {
	if !i.has("RejectString") {
		return "rejected by DMARC policy for {dmarc.domain}"
	}
	return strings.Replace(asReply(i.settings["RejectString"].value), "%s", "{dmarc.domain}", 1)
}

// ignoredClients gives a test for each kind of client that OpenDMARC leaves alone.
func (i *dmarcImport) ignoredClients() (tests []string, err error) {
	entries, err := i.entriesOf("IgnoreHosts")
	if i.has("IgnoreHosts") {
		i.note("The hosts of IgnoreHosts are copied into dmarc_exempt, and that file is not read again.")
	} else {
		entries = []line{{value: "127.0.0.1"}}
	}
	var networks, names []string
	for _, l := range entries {
		network, isNetwork := parseNetwork(l.value)
		name := strings.TrimPrefix(l.value, ".")
		switch {
		case strings.HasPrefix(l.value, "!"):
			i.differs(l, "Postern's lists have no exceptions, so this host is exempt if another line covers it")
		case isNetwork && !network.Addr().Is4In6():
			networks = append(networks, network.String())
		case address.ValidDomain(name) && strings.Trim(name, "0123456789.") != "":
			names = append(names, strings.ToLower(l.value))
		default:
			i.differs(l, "left out, since it is not an address, a network without host bits, a name or .domain")
		}
	}
	if len(networks) > 0 {
		tests = append(tests, "listed("+tomltext.InlineArray(networks)+", client.ip)")
	}
	if len(names) > 0 {
		tests = append(tests, "listed("+tomltext.InlineArray(names)+", client.name)")
	}
	if i.has("IgnoreAuthenticatedClients") {
		tests = append(tests, `client.login != ""`)
	}
	return tests, err
}
