package authimport_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/authimport"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

type importer func(path string) (*authimport.Policy, error)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// save writes the file "conf", and beside it the file "list".
func save(t *testing.T, conf, list string) string {
	dir := t.TempDir()
	must(0, os.WriteFile(filepath.Join(dir, "list"), []byte(list), 0o600))
	must(0, os.WriteFile(filepath.Join(dir, "conf"), []byte(conf), 0o600))
	return filepath.Join(dir, "conf")
}

func printed(p *authimport.Policy) string {
	var text strings.Builder
	must(0, p.Write(&text))
	return text.String()
}

// load includes the import in a policy that has some of the same sections.
func load(t *testing.T, p *authimport.Policy, zone ...string) *setup.Setup {
	t.Helper()
	const site = "include = ['imported.toml']\nlocal_domains = ['example.org']\n[message]\nmixed = 'retry'\n[condition]\nown = 'true'\n[milterd]\n"
	return policytest.LoadWith(t, site, map[string]string{"imported.toml": printed(p)}, setup.Options{}, zone...)
}

func play(t *testing.T, s *setup.Setup, peer door.Peer, sender, header string) *explain.Result {
	c := explain.Case{Peer: peer, Sender: address.Parse(sender), Recipients: []address.Address{address.Parse("bob@example.org")}}
	c.Message = must(message.Read(strings.NewReader(header + "\n\nBody.\n")))
	return explain.Play(t.Context(), s, c)
}

// The settings in the files of Debian 12's packages.
const (
	stockSPF = "debugLevel = 1 \nTestOnly = 1\n\nHELO_reject = Fail\nMail_From_reject = Fail\n\nPermError_reject = False\nTempError_Defer = False\n\n" +
		"skip_addresses = 127.0.0.0/8,::ffff:127.0.0.0/104,::1\n"
	stockDMARC = "PidFile /run/opendmarc/opendmarc.pid\nPublicSuffixList /usr/share/publicsuffix/public_suffix_list.dat\n" +
		"Socket local:/run/opendmarc/opendmarc.sock\nSyslog true\nUMask 0002\nUserID opendmarc\n"
	strictDMARC = stockDMARC + "RejectFailures true\nRequiredHeaders yes\nignoreauthenticatedclients 1\n"
)

func TestWhatIsNotExactIsQuoted(t *testing.T) {
	for _, c := range []struct {
		read        importer
		conf        string
		differences int
		has         string
	}{
		{authimport.PolicydSPF, stockSPF, 0, "spf.header = true"},
		{authimport.PolicydSPF, "\ufeffTestOnly = 0 # for now\r\nHeader_Type=None", 0, "shadow   = true"},
		{authimport.PolicydSPF, "Reason_Message = No: {spf}", 0, `"550 5.7.23 No: SPF {spf.helo} for {client.helo} from {client.ip}"`},
		{authimport.PolicydSPF, "Reason_Message = See {url}", 1, "conf:1: Reason_Message = See {url}: only"},
		{authimport.PolicydSPF, "Mail_From_reject = FAIL", 1, "does not know this value"},
		{authimport.PolicydSPF, "helo_reject = False", 1, `did you mean "HELO_reject"?`},
		{authimport.PolicydSPF, "Whitelist = 192.0.2.1, 192.0.2.2", 1, `stops reading at " 192.0.2.2"`},
		{authimport.PolicydSPF, "Domain_Whitelist = a.example\nNo_Mail = True", 2, "shadow   = true"},
		{authimport.PolicydSPF, "HELO_Whitelist = a.example\nDomain_Whitelist_PTR = b.example\nVoid_Limit = 3", 3, `client.name endsWith "b.example"`},
		{authimport.PolicydSPF, "Header_Type = AR\nAuthserv_Id = mx.example.org", 2, "Authserv_Id = mx.example.org: Postern's authserv-id is its hostname"},
		{authimport.OpenDMARC, "AuthservID OpenDMARC", 1, "AuthservID OpenDMARC: Postern's authserv-id is its hostname"},
		{authimport.OpenDMARC, "AuthservID HOSTNAME", 0, "message.authentication_results = true"},
		{authimport.PolicydSPF, "Prospective = 192.0.2.1", 1, "nothing is carried over"},
		{authimport.OpenDMARC, stockDMARC, 0, "message.authentication_results = true"},
		{authimport.OpenDMARC, strictDMARC + "RejectString No {mail} from %s", 0, `"550 5.7.1 No {{mail} from {dmarc.domain}"`},
		{authimport.OpenDMARC, "RejectFailures true", 3, "the default of IgnoreAuthenticatedClients: Postern never"},
		{authimport.OpenDMARC, "RejectFailures true\nRejectFailures false\nHoldQuarantinedMessages true", 0, "there is no rule"},
		{authimport.OpenDMARC, "RejectFailure true", 1, `did you mean "RejectFailures"?`},
		{authimport.OpenDMARC, strictDMARC + "IgnoreHosts list", 1, "list:2: !b.example: Postern's lists have no exceptions"},
		{authimport.OpenDMARC, "DomainWhitelistFile list\nDomainWhitelist c.example", 3, `"a.example", "c.example",`},
		{authimport.OpenDMARC, "FailureReports true", 1, "so they are off"},
		{authimport.OpenDMARC, "FailureReports true\nFailureReportsSentBy Us <us@example.org>\nIgnoreMailFrom a.example", 2, "dmarc.failure_except"},
		{authimport.OpenDMARC, "BaseDirectory /var/lib\nHistoryFile d.dat\nRecordAllMessages true", 1, `history_file = "/var/lib/d.dat"`},
	} {
		p := must(c.read(save(t, c.conf, "a.example\n!b.example\n")))
		if text := printed(p); len(p.Differences) != c.differences || !strings.Contains(text, c.has) || strings.Contains(text, "\nhostname =") {
			t.Errorf("%q: want %d differences and %s in:\n%s", c.conf, c.differences, c.has, text)
		}
		load(t, p)
	}
}

func TestWhatTheProgramWouldNotStartWithIsAnError(t *testing.T) {
	for _, c := range []struct {
		read       importer
		conf, want string
	}{
		{authimport.PolicydSPF, "TestOnly = True", `conf:1: TestOnly must be a whole number, not "True"`},
		{authimport.OpenDMARC, "\nRejectFailures = true", `conf:2: RejectFailures must be true or false, not "= true"`},
		{authimport.OpenDMARC, "AuthservID", "conf:1: AuthservID has no value"},
		{authimport.OpenDMARC, "RejectFailures true\nIgnoreHosts gone", "conf:2: IgnoreHosts: open "},
	} {
		if _, err := c.read(save(t, c.conf, "")); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%q: got %v, want %s", c.conf, err, c.want)
		}
	}
}

// Whatever a file holds, what is printed is a policy that loads.
func FuzzImport(f *testing.F) {
	f.Add(stockSPF+"Reject_Not_Pass_Domains = a.b.example\nReason_Message = it's {spf}\nDomain_Whitelist_PTR = a'\"\\.example\nHELO_Whitelist = ,", "")
	f.Add(strictDMARC+"IgnoreHosts list\nDomainWhitelistFile list\nIgnoreMailFrom a.example\nAuthservID mx\nRejectString {%s\n"+
		"FailureReports t\nFailureReportsSentBy a@example.org", "a.example\n.b.example\n10.0.0.0/8\n::1\nfile:x\n0.0.0.0/0")
	f.Fuzz(func(t *testing.T, conf, list string) {
		if p, err := authimport.PolicydSPF(save(t, conf, list)); err == nil {
			load(t, p)
		}
		// Without a slash, it can name no file outside its folder.
		if p, err := authimport.OpenDMARC(save(t, strings.NewReplacer("/", "", "..", "_").Replace(conf), list)); err == nil {
			load(t, p)
		}
	})
}
