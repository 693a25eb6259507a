package bootstrap

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const milterSocket = "inet:127.0.0.1:10041"

const stockMain = `mail_version = 3.7.11
smtpd_relay_before_recipient_restrictions = yes
default_transport = smtp
propagate_unmatched_extensions = canonical, virtual
myhostname = mx.example.org
mydestination = example.org
mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 [::1]/128
parent_domain_matches_subdomains = mynetworks,relay_domains
smtpd_relay_restrictions = permit_mynetworks, permit_sasl_authenticated, defer_unauth_destination
milter_default_action = tempfail
milter_protocol = 6
`

// planFor takes main.cf's lines, and overrides as "SERVICE/inet/NAME = VALUE".
func planFor(t *testing.T, lines string, o Options) (*Plan, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range map[string]string{
		"domains": "\uFEFF# hosted\r\nA.example, b.example\r\n",
		"loop":    dir + "/loop\n",
		"cidr":    "10.1.0.0/16 OK\n10.2.0.0/16 REJECT\n",
		"cidr-if": "if 10.0.0.0/8\n10.1.0.0/16 OK\nendif\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	written := parseSettings(strings.ReplaceAll(lines, "DIR", dir))
	main, fields := parseSettings(stockMain), settings{"smtp/inet/command": "smtpd"}
	for name, value := range written {
		main[name] = strings.ReplaceAll(value, "$smtpd_milters", written[milterList])
		if service, _, ok := strings.Cut(name, "/inet/"); ok {
			fields[service+"/inet/command"] = "smtpd -o ..."
		}
	}
	pf := newPostfix(main, written, fields, written)
	pf.keys = func(table string) ([]string, error) {
		if table != "hash:/virtual" {
			return listKeys(table)
		}
		return []string{"hosted.example", "ann@hosted.example", "@catchall.example", "root"}, nil
	}
	p := &Plan{mta: Postfix, logins: o.Logins}
	if _, err := p.readOptions(o); err != nil {
		t.Fatal(err)
	}
	if err := p.carryOver(pf, o); err != nil {
		t.Fatal(err)
	}
	return p, errors.Join(p.checkNames(), p.obstructed(o))
}

func TestDelimiterIsCarriedOverOrNamed(t *testing.T) {
	for value, want := range map[string]string{"+-": "+-", "+ -": "+-", "": "", "+@": "error", "\xd6": "error"} {
		p, err := planFor(t, "recipient_delimiter = "+value, Options{})
		got := p.delimiter
		if err != nil && strings.Contains(err.Error(), "recipient_delimiter in main.cf") {
			got = "error"
		}
		if got != want {
			t.Errorf("%q: got %q, %v; want %q", value, got, err, want)
		}
	}
}

func TestWhatIsCarriedOver(t *testing.T) {
	const loopback = "[127.0.0.0/8 ::1/128]"
	for _, c := range []struct{ lines, domains, networks string }{
		{"", "", loopback},
		{"virtual_mailbox_domains = !b.example DIR/domains EXAMPLE.org", "a.example", loopback},
		{"virtual_alias_domains = proxy:hash:/virtual .sub.example", "hosted.example", loopback},
		{"relay_domains = r.example .s.example", "r.example .r.example", loopback},
		{"relay_domains = r.example .s.example\nparent_domain_matches_subdomains =", "r.example .s.example", loopback},
		{"relay_domains = !r.example a.r.example b.example #c.example", "b.example .b.example", loopback},
		{"mynetworks = !10.0.0.1 10.0.0.0/30 !10.0.0.2", "", "[10.0.0.0/32 10.0.0.2/31]"},
		{"mynetworks = cidr:DIR/cidr localhost", "", "[10.1.0.0/16 10.2.0.0/16 127.0.0.1/32 ::1/128]"},
		{"smtpd_relay_restrictions = reject_unauth_destination\nmynetworks = mysql:/unused", "", "[]"},
		{"smtpd_recipient_restrictions = permit_sasl_authenticated reject_unauth_destination", "", "[]"},
		{"smtpd_relay_restrictions =\nsmtpd_recipient_restrictions = permit_mynetworks reject_unauth_destination", "", loopback},
		{"smtpd_recipient_restrictions = check_client_access hash:/c permit_mynetworks permit_sasl_authenticated reject_unauth_destination", "", loopback},
	} {
		p, err := planFor(t, c.lines, Options{})
		var domains []string
		for _, g := range p.domains[1:] {
			domains = append(domains, g.Entries...)
		}
		if err != nil || strings.Join(domains, " ") != c.domains || fmt.Sprint(p.networks) != c.networks {
			t.Errorf("%s\ngave %q and %v (%v), want %q and %s", c.lines, domains, p.networks, err, c.domains, c.networks)
		}
		if err := p.Write(t.Context(), filepath.Join(t.TempDir(), "postern.toml"), false); err != nil {
			t.Errorf("%s\n%v", c.lines, err)
		}
	}
}

func TestLoginsRelayOnlyWherePostfixLetThem(t *testing.T) {
	const closed = "smtpd_relay_restrictions = reject_unauth_destination\n"
	for lines, want := range map[string]bool{
		"":                                      false,
		"smtpd_sasl_auth_enable = yes":          true,
		closed + "smtpd_sasl_auth_enable = yes": false,
		closed + "587/inet/smtpd_sasl_auth_enable = yes\n587/inet/smtpd_relay_restrictions = permit_sasl_authenticated,reject": true,
	} {
		if p, err := planFor(t, lines, Options{}); err != nil || p.logins != want {
			t.Errorf("%s\ngave logins = %t (%v)", lines, p.logins, err)
		}
	}
}

func TestObstacles(t *testing.T) {
	flags := map[remedy]Options{giveDomains: {Domains: []string{"a.example"}}, giveRelayers: {Networks: []string{"10.0.0.0/8"}}}
	for _, c := range []struct {
		lines, want string
		remedy      remedy
	}{
		{"virtual_mailbox_domains = proxy:mysql:/domains.cf", "virtual_mailbox_domains has proxy:mysql:/domains.cf", giveDomains},
		{"relay_domains = hash:/missing", "missing.db: no such file", giveDomains},
		{"relay_domains = DIR/missing", "no such file", giveDomains},
		{"relay_domains = DIR/loop", "in a loop", giveDomains},
		{"relay_domains = !a.r.example r.example", "subdomains of r.example but for a.r.example", giveDomains},
		{"mynetworks = office.example", `"office.example" is not an IP address`, giveRelayers},
		{"mynetworks = !printer.example 10.0.0.0/8", "printer.example", giveRelayers},
		{"mynetworks = 10.0.0.1/8", "host bits", giveRelayers},
		{"mynetworks = !10.0.0.1 0.0.0.0/0", "the whole Internet", giveRelayers},
		{"mynetworks = cidr:DIR/cidr-if", "is a condition", giveRelayers},
		{"smtpd_relay_restrictions = permit_tls_clientcerts reject_unauth_destination", "permit_tls_clientcerts", giveRelayers},
		{"smtpd_relay_restrictions = check_client_access hash:/c reject_unauth_destination", "check_client_access hash:/c", giveRelayers},
		{"smtpd_recipient_restrictions = check_sender_access hash:/s reject_unauth_destination", "check_sender_access", giveRelayers},
		{"smtpd_relay_restrictions = permit reject_unauth_destination", "does not say who may relay", giveRelayers},
		{"2525/inet/mynetworks = 10.0.0.0/8", "2525/inet in master.cf lets 10.0.0.0/8 relay", giveRelayers},
		{"2525/inet/mynetworks =", "does not let 127.0.0.0/8 relay", giveRelayers},
		{"smtpd_sasl_auth_enable = yes\nsmtpd_relay_restrictions = permit_mynetworks reject_unauth_destination", "takes logins", giveRelayers},
		{"mail_version = 3.2.5\n2525/inet/smtpd_recipient_restrictions =", "Postfix 3.3 or later", changePostfix},
		{"smtpd_data_restrictions = check_policy_service inet:127.0.0.1:10040\nsmtpd_milters = " + milterSocket, "wired to Postern already", changePostfix},
	} {
		_, err := planFor(t, c.lines, Options{})
		if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), string(c.remedy)) {
			t.Errorf("%s\ngave %v, want %q and its remedy", c.lines, err, c.want)
		}
		for r, o := range flags {
			if _, err := planFor(t, c.lines, o); (err == nil) != (r == c.remedy) {
				t.Errorf("%s\nwith %+v gave %v", c.lines, o, err)
			}
		}
	}
}

func TestWiring(t *testing.T) {
	const gate = "check_policy_service inet:127.0.0.1:10040, reject_unauth_destination"
	for _, c := range []struct{ lines, want, note string }{
		{"", "smtpd_relay_restrictions =\nsmtpd_recipient_restrictions = " + gate + "\nsmtpd_milters = " + milterSocket, ""},
		{
			"smtpd_recipient_restrictions = check_helo_access pcre:{{/a, b/ OK}} permit_mynetworks permit_sasl_authenticated reject_unauth_destination reject_rbl_client z.example",
			"smtpd_relay_restrictions = " + gate + "\nsmtpd_recipient_restrictions = check_helo_access pcre:{{/a, b/ OK}}, permit_mynetworks, permit_sasl_authenticated, reject_rbl_client z.example", "",
		},
		{
			"smtpd_relay_restrictions = reject_non_fqdn_sender permit_mynetworks reject_unknown_client_hostname reject_unauth_destination",
			"smtpd_relay_restrictions = reject_non_fqdn_sender, permit_mynetworks, reject_unknown_client_hostname\nsmtpd_recipient_restrictions = " + gate, "",
		},
		{
			"smtpd_relay_restrictions = permit_mynetworks reject_unknown_client_hostname reject_unauth_destination\nsmtpd_recipient_restrictions = permit_mynetworks sleep 1",
			"smtpd_relay_restrictions = permit_mynetworks, reject_unknown_client_hostname, " + gate + "\nsmtpd_recipient_restrictions = permit_mynetworks, sleep 1", "judged by the milter alone",
		},
		{
			"2525/inet/smtpd_recipient_restrictions =",
			"smtpd_relay_restrictions = ${{$service_name} == {2525} ? {permit_mynetworks, permit_sasl_authenticated, defer_unauth_destination} : {}}", "keeps its own",
		},
		{
			"smtpd_milters = $signer\n587/inet/signer = inet:localhost:8891\n587/inet/milter_default_action = accept",
			"smtpd_milters = { " + milterSocket + ", default_action=tempfail }, $signer", "",
		},
		{
			"smtpd_end_of_data_restrictions = check_policy_service inet:localhost:10040\n10145/inet/syslog_name = other",
			"smtpd_milters = inet:127.0.0.1:10241\nsmtpd_recipient_restrictions = " + strings.Replace(gate, "10040", "10240", 1), "ports begin at 10240",
		},
		{
			"recipient_delimiter = +\nvirtual_alias_maps = hash:/virtual\nrelay_domains = r.example\nsmtp_generic_maps = hash:/generic",
			`smtp_generic_maps = regexp:{ {if !/@(example\.org|r\.example|.+\.r\.example)$$/}, {/^(.+)\+Junk(@[^@]+)$$/i $${1}$${2}}, {endif} }, hash:/generic`, "+Junk",
		},
		{
			"smtpd_milters = inet:localhost:8891\nnon_smtpd_milters = $smtpd_milters\nmilter_default_action = accept",
			"smtpd_milters = { " + milterSocket + ", default_action=tempfail }, inet:localhost:8891\nnon_smtpd_milters = inet:localhost:8891\nmilter_default_action =", "",
		},
		{"milter_end_of_data_macros = {mine} i", "milter_end_of_data_macros = i {mine}", ""},
		{"milter_default_action = accept", "milter_default_action = tempfail", `changes from "accept"`},
		{"587/inet/smtpd_milters = inet:localhost:8891", "postern_milter = " + milterSocket + "\nsmtpd_milters = $postern_milter", ""},
		{"587/inet/smtpd_recipient_restrictions = permit_sasl_authenticated,reject", "", "the milter alone judges"},
	} {
		p, err := planFor(t, c.lines, Options{})
		if notes := strings.Join(p.Notes, "\n"); err != nil || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("%s\ngave %v and the notes %q, want %q", c.lines, err, notes, c.note)
		}
		got := parseSettings(p.Wiring)
		for name, want := range parseSettings(c.want) {
			if got[name] != want {
				t.Errorf("%s\ngave %s = %q, want %q", c.lines, name, got[name], want)
			}
		}
	}
}

func TestWhichPortTakesFilteredMailBack(t *testing.T) {
	const filter = "content_filter = scan:[127.0.0.1]:10024\n"
	for lines, want := range map[string]bool{
		filter + "127.0.0.1:10025/inet/content_filter =":                                                        true,
		filter + "[::1]:10025/inet/content_filter =":                                                            true,
		filter + "10025/inet/content_filter =\n10025/inet/smtpd_client_restrictions = permit_mynetworks,reject": true,
		"localhost:10025/inet/receive_override_options = no_unknown_recipient_checks":                           true,
		"smtp/inet/smtpd_proxy_filter = 127.0.0.1:10024\n127.0.0.1:10026/inet/syslog_name = back":               true,
		filter + "2525/inet/content_filter =":                                                                   false,
		filter + "127.0.0.1:smtp/inet/content_filter =":                                                         false,
		filter + "127.0.0.1:588/inet/content_filter =\n127.0.0.1:588/inet/smtpd_sasl_auth_enable = yes":         false,
		filter + "127.0.0.1:2525/inet/syslog_name = filtered":                                                   false,
		"127.0.0.1:2525/inet/syslog_name = plain":                                                               false,
	} {
		p, err := planFor(t, lines, Options{})
		if got := strings.Contains(p.Wiring, "$service_name} =="); err != nil || got != want {
			t.Errorf("%s\ngave %v and:\n%s", lines, err, p.Wiring)
		}
	}
}

func TestMasterCfCommandsAreOneShellWordEach(t *testing.T) {
	p, err := planFor(t, "587/inet/smtpd_milters = unix:it's.sock { inet:a:1, default_action = accept }", Options{PostfixDir: "/etc/post fix"})
	const want = `# run: postconf -c '/etc/post fix' -P '587/inet/smtpd_milters=$postern_milter,unix:it'\''s.sock,{inet:a:1,default_action=accept}'`
	if err != nil || !strings.Contains(p.Wiring, want) {
		t.Errorf("%v, and no %s in:\n%s", err, want, p.Wiring)
	}
}

func TestListenMustNotBeAPortThatPostfixUses(t *testing.T) {
	const postfwd = "smtpd_data_restrictions = check_policy_service inet:127.0.0.1:10040"
	for listen, want := range map[string]string{"10050": "inet:127.0.0.1:10051", "127.0.0.2:10040": "inet:127.0.0.2:10041", "10039": "names port 10040"} {
		p, err := planFor(t, postfwd, Options{Listen: listen})
		got := parseSettings(p.Wiring)[milterList]
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("--listen %s gave %q, want %q", listen, got, want)
		}
	}
}

func TestSubtractKeepsJustTheOtherAddresses(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	some := func() (networks []netip.Prefix) {
		for range 3 {
			networks = append(networks, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(256))}), 24+random.IntN(9)).Masked())
		}
		return networks
	}
	for range 300 {
		networks, holes := some(), some()
		left := subtract(networks, holes)
		for n := range 256 {
			holds := func(network netip.Prefix) bool { return network.Contains(netip.AddrFrom4([4]byte{10, 0, 0, byte(n)})) }
			if want := slices.ContainsFunc(networks, holds) && !slices.ContainsFunc(holes, holds); slices.ContainsFunc(left, holds) != want {
				t.Fatalf("%v less %v is not %v: see 10.0.0.%d", networks, holes, left, n)
			}
		}
	}
}

// Whatever the operator's lists hold, nothing that could say OK comes before the
// gate, unless they have lost nothing and are closed as they were.
func FuzzArrange(f *testing.F) {
	f.Add("permit_mynetworks, reject_unauth_destination", "check_client_access inline:{a=OK, b=OK} permit")
	f.Add("reject_rbl_client z.example warn_if_reject check_sender_access hash:/s my_class reject", "{ sleep")
	gate := []restriction{"GATE", "reject_unauth_destination"}
	f.Fuzz(func(t *testing.T, relay, recipient string) {
		main := parseSettings(relayList + "=" + relay + "\n" + recipientList + "=" + recipient)
		l := arrange(main, gate)
		if l.inPlace {
			for name, list := range l.lists {
				list = slices.DeleteFunc(list, func(r restriction) bool { return r == gate[0] })
				if got, want := grantOf(list), grantOf(main.restrictions(name)); !reflect.DeepEqual(got, want) {
					t.Errorf("%s grants %+v, and granted %+v", name, got, want)
				}
			}
			return
		}
		list := l.lists[l.gateList]
		at := slices.Index(list, gate[0])
		if g := grantOf(append(slices.Clone(list[:at]), "reject")); g.open || g.networks || g.logins || len(g.others) > 0 || list[at+1] != gate[1] {
			t.Errorf("the gate can be passed by in %q", list)
		}
	})
}
