package e2e_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// One Postfix searches random access files itself, and another leaves that to
// Postern. The recipient chooses the file, and what it is searched for.
func TestAccessFilesRefuseWhatSmtpdRefuses(t *testing.T) {
	const files, sessions = 6, 40
	random := rand.New(rand.NewPCG(1, 0))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	domain := func() string {
		return pick("", "", "a.", "B.", "a.b.") + pick("one.example", "Two.example", "one.test")
	}
	local := func() string {
		return pick("ann", "Ann", "bob", "owner-ann", "owner") + pick("", "", "+x", "-y", "+x-y")
	}
	ip := func() string {
		return pick("192.0.2.1", "192.0.2.10", "192.0.20.1", "198.51.100.1", "2001:db8::1", "2001:db8:1::1", "2001:db8:1:2::10")
	}
	key := func() string {
		return pick(domain(), domain(), "."+domain(), "@"+domain(), local()+"@"+domain(), local()+"@"+domain(), local()+"@", local(), ip(), pick("example", "<>", "unknown"),
			pick("192", "192.0", "192.0.2", "192.0.2.", "192.0.2.0/24", "2001:db8", "2001:DB8:1", "2001:db8:", "2001:db8:1:2"))
	}

	l := lab.New(t)
	var recipients, classes []string
	settings, policy := "", "local_domains = ['example.org']\nrecipient_delimiter = '+-'\n"
	for n := range files {
		lines := map[string]string{}
		var text string
		for range 25 {
			if k := key(); lines[strings.ToLower(k)] == "" { // texthash: would warn of a second
				lines[strings.ToLower(k)] = k
				text += k + pick(" ", "\t", "\n  ") + pick("REJECT", "REJECT", "reject No", "554 No", "OK", "DUNNO", "WARN") + "\n"
			}
		}
		path := l.WriteFile(fmt.Sprint("access", n), text)
		for selector, restriction := range map[string]string{"client": "client", "helo": "helo", "sender": "sender", "login": "sasl"} {
			name := fmt.Sprint(selector, n)
			recipients, classes = append(recipients, name), append(classes, name+"@="+name)
			settings += fmt.Sprintf("%s = check_%s_access texthash:%s\n", name, restriction, path)
			policy += fmt.Sprintf("[[rule]]\nrecipient = '%s@'\n%s = 'access:%s'\naction = 'reject'\n", name, selector, path)
		}
	}
	const shared = "recipient_delimiter = +-\nsmtpd_soft_error_limit = 100\nsmtpd_hard_error_limit = 100\n"
	oracle := l.Postfix(lab.PostfixConfig{Settings: shared + settings + fmt.Sprintf(
		"smtpd_restriction_classes = %s\nsmtpd_recipient_restrictions = check_recipient_access inline:{%s}\n", strings.Join(recipients, " "), strings.Join(classes, " "))})
	postern := l.Postern(policy + lab.PolicydAlone).Start(lab.Policyd)
	wired := l.Postfix(lab.PostfixConfig{Settings: shared + postern.Rewire("smtpd_recipient_restrictions = check_policy_service inet:127.0.0.1:10040\n")})

	refused := 0
	for range sessions {
		addr := ip()
		if strings.Contains(addr, ":") {
			addr = "IPV6:" + addr
		}
		client := fmt.Sprintf("ADDR=%s NAME=%s LOGIN=%s", addr, pick(domain(), "[UNAVAILABLE]"), strings.ReplaceAll(pick(local(), local()+"@"+domain()), "+", "+2B"))
		helo, sender := pick(domain(), domain(), "192.0.2.10", "[192.0.2.1]"), pick(local()+"@"+domain(), local()+"@"+domain(), local()+"@"+domain(), "")
		var both []*lab.Client
		for _, mx := range []*lab.MTA{oracle, wired} {
			c := lab.Dial(t, strangerIP, mx.Addr).XClient(client).Hello(helo)
			c.Mail(sender).Expect("250")
			both = append(both, c)
		}
		for _, name := range recipients {
			want, got := both[0].Rcpt(name+"@example.org"), both[1].Rcpt(name+"@example.org")
			if want.Code/100 != got.Code/100 {
				t.Errorf("%s, HELO %s, from <%s>, to %s: Postfix says %s, and Postern %s", client, helo, sender, name, want, got)
			}
			if want.Code/100 == 5 {
				refused++
			}
		}
		both[0].Close()
		both[1].Close()
	}
	if tries := sessions * len(recipients); refused < tries/10 || refused > tries*9/10 {
		t.Errorf("%d of %d tries were refused, which proves little", refused, tries)
	}
}
