package authimport

import (
	"fmt"
	"net/mail"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/tomltext"
	"github.com/postern/postern/internal/mail/address"
)

// The keys of OpenDMARC 1.4, as Debian builds it. Those that nothing here reads
// are about running the program, and change no mail.
var (
	dmarcSwitches = strings.Fields(`AuthservIDWithJobID AutoRestart Background EnableCoredumps FailureReports FailureReportsOnNone
		HoldQuarantinedMessages IgnoreAuthenticatedClients RecordAllMessages RejectFailures RejectMultiValueFrom RequiredHeaders
		SoftwareHeader SPFIgnoreResults SPFSelfValidate Syslog`)
	dmarcKeys = append(strings.Fields(`AuthservID AutoRestartCount AutoRestartRate BaseDirectory ChangeRootDirectory CopyFailuresTo
		DNSTimeout DomainWhitelist DomainWhitelistFile DomainWhitelistSize FailureReportsBcc FailureReportsSentBy HistoryFile
		IgnoreHosts IgnoreMailFrom IgnoreMailTo MilterDebug PidFile PublicSuffixList RejectString ReportCommand Socket
		SyslogFacility TrustedAuthservIDs UMask UserID`), dmarcSwitches...)
)

type dmarcImport struct {
	Policy
	settings map[string]line // the last line of a key wins
	ignored  []string        // the domains of IgnoreMailFrom
}

// OpenDMARC imports an opendmarc.conf, and the files that it names.
func OpenDMARC(path string) (*Policy, error) {
	i := &dmarcImport{settings: map[string]line{}}
	if err := i.read(path); err != nil {
		return nil, err
	}
	i.note("This needs milterd, or Exim. Postern verifies SPF and DKIM itself, and its Authentication-Results has them too, " +
		"also for mail that OpenDMARC ignored. It does not judge logins or relay.networks by DMARC. It follows RFC 9989: " +
		"it finds a parent domain's record in the DNS and not by a list of suffixes, and it knows the tags np and t.")
	i.addResultsHeader(i.settings["AuthservID"])
	i.ignored = i.spacedDomainsIn(i.settings["IgnoreMailFrom"])
	i.convertReports()
	i.reviewTheRest()
	if err := i.convertSealers(); err != nil {
		return nil, err
	}
	if err := i.convertVerdicts(); err != nil {
		return nil, err
	}
	return &i.Policy, nil
}

func (i *dmarcImport) read(path string) error {
	lines, err := readLines(path)
	if err != nil {
		return err
	}
	for _, name := range dmarcKeys {
		i.settings[name] = line{name: name, at: tomlfile.Pos{File: path}}
	}
	for _, l := range lines {
		written := strings.Fields(l.text)[0]
		known := slices.IndexFunc(dmarcKeys, func(name string) bool { return strings.EqualFold(name, written) })
		if known < 0 {
			i.differs(l, "left out, since OpenDMARC 1.4 has no such key%s", suggest.Hint(written, dmarcKeys))
			continue
		}
		l.name, l.value = dmarcKeys[known], strings.TrimSpace(l.text[len(written):])
		switch {
		case l.value == "":
			return fmt.Errorf("%s: %s has no value", l.at, l.name)
		case slices.Contains(dmarcSwitches, l.name) && strings.IndexAny(l.value, "TtYy1FfNn0") != 0:
			return fmt.Errorf("%s: %s must be true or false, not %q", l.at, l.name, l.value)
		}
		i.settings[l.name] = l
	}
	return nil
}

// has reports whether a switch is on, or another key is given.
func (i *dmarcImport) has(name string) bool {
	l := i.settings[name]
	return l.given() && (!slices.Contains(dmarcSwitches, name) || strings.IndexAny(l.value, "TtYy1") == 0)
}

// differsIf names a line, if the file has it.
func (i *dmarcImport) differsIf(name, why string) {
	if i.has(name) {
		i.differs(i.settings[name], "%s", why)
	}
}

var spacedComma = regexp.MustCompile(`\s*,\s*`)

// spacedDomainsIn allows spaces beside the commas, as Debian's build does.
func (i *dmarcImport) spacedDomainsIn(l line) []string {
	l.value = spacedComma.ReplaceAllString(l.value, ",")
	return i.domainsIn(l)
}

// pathOf starts from the file's own folder if there is no BaseDirectory, as the best guess at where OpenDMARC ran.
func (i *dmarcImport) pathOf(name string) string {
	l := i.settings[name]
	if filepath.IsAbs(l.value) {
		return l.value
	}
	return l.at.Resolve(filepath.Join(i.settings["BaseDirectory"].value, l.value))
}

// entriesOf reads the file that a key names. Only the first word of a line counts.
func (i *dmarcImport) entriesOf(name string) ([]line, error) {
	if !i.has(name) {
		return nil, nil
	}
	entries, err := readLines(i.pathOf(name))
	if err != nil {
		return nil, fmt.Errorf("%s: %s: %w", i.settings[name].at, name, err)
	}
	for n := range entries {
		entries[n].value = strings.Fields(entries[n].text)[0]
	}
	return entries, nil
}

func (i *dmarcImport) reviewTheRest() {
	i.differsIf("AuthservIDWithJobID", "Postern's authserv-id has no queue id")
	i.differsIf("SoftwareHeader", "Postern adds no DMARC-Filter header")
	i.differsIf("CopyFailuresTo", "no copy is sent; the log names the mail that fails")
	i.differsIf("TrustedAuthservIDs", "Postern believes no Authentication-Results; if a gateway wrote them, name it in an [[external_relay]]")
}

func (i *dmarcImport) convertReports() {
	if i.has("HistoryFile") {
		i.set("dmarc.history_file", tomltext.Quote(filepath.Join(i.settings["ChangeRootDirectory"].value, i.pathOf("HistoryFile"))))
		i.note("The user that Postern runs as must be able to write the history file.")
		i.differsIf("RecordAllMessages", "Postern records only mail whose domain has a DMARC record")
		i.differsIf("IgnoreMailTo", "Postern records this mail too")
		i.differsIf("IgnoreMailFrom", "the history file has this mail too")
	}
	if i.has("HistoryFile") || i.has("FailureReports") {
		i.differsIf("IgnoreHosts", "the reports have these hosts' mail too, unless they are in relay.networks; for a backup MX, write an [[external_relay]]")
	}
	if !i.has("FailureReports") {
		return
	}
	i.differsIf("FailureReportsBcc", "reports go only to the domain that asks for them")
	i.differsIf("ReportCommand", "Postern hands its reports to the server in [submit]")
	sentBy := i.settings["FailureReportsSentBy"]
	from, err := mail.ParseAddress(sentBy.value)
	if err != nil || !address.Parse(from.Address).Valid() || !address.ValidDomain(address.Parse(from.Address).Domain) {
		i.differs(sentBy, "failure reports need an address to come from, so they are off; set dmarc.email and dmarc.failure")
		return
	}
	i.set("dmarc.failure", "true")
	i.set("dmarc.email", tomltext.Quote(from.Address))
	if len(i.ignored) > 0 {
		i.set("dmarc.failure_except", tomltext.Array(i.ignored))
	}
	i.differsIf("FailureReports", "Postern sends at most dmarc.failure_limit an hour for a domain, and none about bounces or other automatic mail")
	if !i.has("FailureReportsOnNone") {
		i.differs(i.settings["FailureReportsOnNone"], "Postern also reports to domains with p=none that ask for it")
	}
}

func (i *dmarcImport) convertSealers() error {
	entries, err := i.entriesOf("DomainWhitelistFile")
	if err != nil {
		return err
	}
	var sealers []string
	for _, l := range append(entries, i.settings["DomainWhitelist"]) {
		sealers = append(sealers, i.spacedDomainsIn(l)...)
	}
	if len(sealers) > 0 {
		i.set("arc.trusted_sealers", tomltext.Array(sealers))
	}
	const why = "OpenDMARC wants every sealer to be listed; Postern wants a listed one to have seen dmarc=pass, and the later ones to be listed"
	i.differsIf("DomainWhitelist", why)
	i.differsIf("DomainWhitelistFile", why)
	return nil
}
