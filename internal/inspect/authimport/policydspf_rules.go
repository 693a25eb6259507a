package authimport

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

// strictDomains are those of Reject_Not_Pass_Domains. policyd-spf compares the
// wrong way round, so an entry stands for its parents, and not for its subdomains.
func (i *spfImport) strictDomains() (domains []string) {
	l := i.settings["Reject_Not_Pass_Domains"]
	named := i.domainsIn(l)
	for name := range strings.SplitSeq(strings.ToLower(l.value), ",") {
		for ; strings.Contains(name, "."); _, name, _ = strings.Cut(name, ".") {
			if !address.ValidDomain(name) || slices.Contains(domains, name) {
				continue
			}
			domains = append(domains, name)
			if !slices.Contains(named, name) {
				i.note("%s: policyd-spf applies %s to the parent domain %s too.", l.at, l.name, name)
			}
		}
	}
	return domains
}

// spfScope is a name that is checked, and what is done about each result.
type spfScope struct {
	name, fact, domain string
	when               []string
	refused            []string // of fail, softfail and neutral
	mindsErrors        bool     // PermError_reject and TempError_Defer count
}

var notPass = []string{"fail", "softfail", "neutral"}

// withMode reads HELO_reject or Mail_From_reject.
func (i *spfImport) withMode(s spfScope, key string) spfScope {
	mode := i.settings[key]
	modes := map[string][]string{"SPF_Not_Pass": notPass, "Softfail": notPass[:2], "Fail": notPass[:1], "False": nil, "No_Check": nil}
	if key == "HELO_reject" {
		modes["Null"] = notPass[:1]
	}
	refused, known := modes[mode.value]
	if !known {
		i.differs(mode, "policyd-spf does not know this value, and so refused no fail; nor do these rules")
	}
	s.refused, s.mindsErrors = refused, mode.value != "False" && mode.value != "No_Check"
	return s
}

func (i *spfImport) convertVerdicts() {
	const bounce, noBounce = `sender.address == ""`, `sender.address != ""`
	helo := i.withMode(spfScope{name: "HELO", fact: "spf.helo", domain: "client.helo"}, "HELO_reject")
	sender := i.withMode(spfScope{name: "sender", fact: "spf.result", domain: "sender.domain", when: []string{noBounce}}, "Mail_From_reject")
	strict := i.strictDomains()
	checksHelo, checksSender := i.value("HELO_reject") != "No_Check", i.value("Mail_From_reject") != "No_Check"

	if i.value("HELO_reject") == "Null" {
		helo.when = []string{bounce}
	} else if checksHelo && (!checksSender || len(helo.refused) > len(sender.refused) || helo.mindsErrors && !sender.mindsErrors) {
		// Without a HELO, policyd-spf checks the sender's domain in its place. The rules
		// for the sender see to that, unless they are milder.
		standIn := helo
		standIn.name, standIn.fact, standIn.domain, standIn.when = "sender without HELO", sender.fact, sender.domain, []string{`client.helo == ""`}
		i.addRules(standIn)
	}
	if checksHelo {
		i.addScope(helo, strict)
	}
	if checksSender {
		i.addScope(sender, strict)
	}
}

// addScope adds the rules for all domains, and then what is refused only for the strict ones.
func (i *spfImport) addScope(s spfScope, strict []string) {
	i.addRules(s)
	if len(strict) > 0 {
		s.name, s.when = s.name+" in a strict domain", append(slices.Clip(s.when), s.domain+" in "+tomltext.InlineArray(strict))
		s.refused, s.mindsErrors = notPass[len(s.refused):], !s.mindsErrors
		i.addRules(s)
	}
}

func (i *spfImport) addRules(s spfScope) {
	add := func(label, test, action, code, status string) {
		if i.value("SPF_Enhanced_Status_Codes") == "No" {
			status = code[:1] + ".7.1" // as Postfix adds
		}
		i.rules = append(i.rules, rule{
			name: "SPF of the " + s.name + label, when: slices.Concat(i.checked, s.when, []string{s.fact + test}),
			action: action, reply: code + " " + status + " " + i.replyText(s, action),
			ignoresFaults: action == "reject", shadow: i.shadow,
		})
	}
	if len(s.refused) > 0 {
		add("", " in "+tomltext.InlineArray(s.refused), "reject", "550", "5.7.23")
	}
	if s.mindsErrors && i.value("PermError_reject") == "True" {
		add(", permerror", ` == "permerror"`, "reject", "550", "5.7.24")
	}
	if s.mindsErrors && i.value("TempError_Defer") == "True" {
		add(", temperror", ` == "temperror"`, "defer", "450", "4.7.24")
	}
}

func (i *spfImport) replyText(s spfScope, action string) string {
	text := i.value("Reason_Message")
	if text == "" || !canFillIn(text) {
		text = "Message {rejectdefer} due to: {spf}"
	}
	return strings.NewReplacer(
		"{rejectdefer}", map[string]string{"reject": "rejected", "defer": "deferred"}[action],
		"{spf}", "SPF {"+s.fact+"} for {"+s.domain+"} from {client.ip}",
	).Replace(safetext.Reply(text))
}

func canFillIn(reason string) bool {
	return !strings.ContainsAny(strings.NewReplacer("{rejectdefer}", "", "{spf}", "").Replace(safetext.Reply(reason)), "{}")
}
