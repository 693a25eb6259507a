package spf

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/dnstest"
)

var zone = []string{
	`good.example TXT "v=spf1 ip4:192.0.2.0/24 -all"`,
	`bad.example TXT "v=spf1 -all exp=why.bad.example"`,
	`why.bad.example TXT "%{l} may not use %{i} (%{r}, %{t})"`,
	`xn--bcher-kva.example TXT "v=spf1 +all"`,
	"host.example A 192.0.2.10", "host.example MX 10 host.example", "near.example A 192.0.2.200",
	"10.2.0.192.in-addr.arpa PTR host.example",
	"slow.example TIMEOUT", "down.example UNREACHABLE",
	"mixed.example MX 10 slow.example", "mixed.example MX 20 host.example", "dead.example MX 10 slow.example",
	"11.2.0.192.in-addr.arpa SERVFAIL", "12.2.0.192.in-addr.arpa UNREACHABLE",
}

func query(ip, helo, sender string) Query {
	addr, _ := netip.ParseAddr(ip)
	return Query{IP: addr, Helo: helo, Sender: address.Parse(sender), Receiver: "mx.example.org", Now: time.Unix(1000, 0)}
}

func TestRecords(t *testing.T) {
	for _, c := range []struct {
		terms, ip string
		want      mailauth.Result
		ours      bool
	}{
		{"a:host.example -all", "192.0.2.10", mailauth.Pass, false},
		{"a:host.example/24 -all", "192.0.2.99", mailauth.Pass, false},
		{"mx:host.example ~all", "192.0.2.99", mailauth.SoftFail, false},
		{"ip6:2001:db8::/32 -all", "2001:db8::1", mailauth.Pass, false},
		{"include:bad.example", "192.0.2.10", mailauth.Neutral, false},
		{"redirect=good.example", "203.0.113.1", mailauth.Fail, false},
		{"ptr:host.example -all", "192.0.2.10", mailauth.Pass, false},
		{"ptr:st.example -all", "192.0.2.10", mailauth.Fail, false},
		{"exists:%{p1r}.%{d1} -all", "192.0.2.10", mailauth.Pass, false},
		{"+all ip4:192.0.2", "192.0.2.10", mailauth.PermError, false},
		{"include:missing.example +all", "192.0.2.10", mailauth.PermError, false},
		{"include:test.example", "192.0.2.10", mailauth.PermError, false},
		{"a:1.example a:2.example a:3.example +all", "192.0.2.10", mailauth.PermError, false},
		{"mx:mixed.example -all", "192.0.2.10", mailauth.Pass, false},
		{"mx:dead.example -all", "192.0.2.10", mailauth.TempError, false},
		{"include:slow.example -all", "192.0.2.10", mailauth.TempError, false},
		{"a:down.example +all", "192.0.2.10", mailauth.TempError, true},
		{"ptr -all", "192.0.2.11", mailauth.TempError, false},
		{"exists:%{p} -all", "192.0.2.11", mailauth.TempError, false},
		{"ptr ip4:192.0.2.11 -all", "192.0.2.11", mailauth.Pass, false},
		{"ptr ?all", "192.0.2.12", mailauth.TempError, true},
	} {
		r := dnstest.Zone(t, append([]string{`test.example TXT "v=spf1 ` + c.terms + `"`}, zone...)...)
		got := Check(t.Context(), r, query(c.ip, "pc.example", "a@test.example"))
		if got.Result != c.want || got.Ours != c.ours || got.Reason == "" {
			t.Errorf("%s from %s: got %+v, want %s", c.terms, c.ip, got.Outcome, c.want)
		}
	}
}

func TestIdentity(t *testing.T) {
	for _, c := range []struct {
		query   Query
		want    string
		lookups int
	}{
		{query("::ffff:192.0.2.10", "pc", "a@good.example"), "pass mailfrom good.example", 1},
		{query("192.0.2.10", "pc", `<"a@bad.example"@good.example>`), "pass mailfrom good.example", 1},
		{query("192.0.2.10", "pc", "a@bücher.example"), "pass mailfrom xn--bcher-kva.example", 1},
		{query("192.0.2.10", "GOOD.example.", "<>"), "pass helo good.example", 1},
		{query("192.0.2.10", "good.example", "a@host.example"), "none mailfrom host.example", 1},
		{query("192.0.2.10", "[192.0.2.10]", "<>"), "none helo [192.0.2.10]", 0},
		{query("192.0.2.10", "192.0.2.10", "<>"), "none helo 192.0.2.10", 0},
		{query("192.0.2.10", "good.example", "<root>"), "none mailfrom ", 0},
		{query("", "pc", "a@bad.example"), "none mailfrom bad.example", 0},
	} {
		r := resolver.NewRecorder(dnstest.Zone(t, zone...))
		got := Check(t.Context(), r, c.query)
		if string(got.Result)+" "+string(got.Identity)+" "+got.Domain != c.want || len(r.Lines()) != c.lookups {
			t.Errorf("got %+v after %q, want %s", got, r.Lines(), c.want)
		}
	}
}

func TestGuess(t *testing.T) {
	var p tomlfile.Problems
	r, record := dnstest.Zone(t, zone...), GuessRecord(config.SPF{}, &p)
	for sender, want := range map[string]mailauth.Result{
		"a@near.example": mailauth.Pass, "a@missing.example": mailauth.Neutral,
		"a@bad.example": mailauth.Fail, "a@slow.example": mailauth.TempError, "<>": mailauth.None,
	} {
		if got := Guess(t.Context(), r, Check(t.Context(), r, query("192.0.2.99", "pc", sender)), record); got.Result != want {
			t.Errorf("%s: got %+v, want %s", sender, got.Outcome, want)
		}
	}
	GuessRecord(config.SPF{Guess: "v=spf1 mxx"}, &p)
	if err := p.Err(); err == nil || !strings.Contains(err.Error(), `"mxx": no such mechanism`) {
		t.Errorf("a bad guess gives %v", err)
	}
}

func TestClientsTextStaysText(t *testing.T) {
	q := query("192.0.2.10", "pc\r\nX: y", "")
	q.Sender = address.Address{Local: "a\r\n(;\"\\", Domain: "bad.example"}
	got := Check(t.Context(), dnstest.Zone(t, zone...), q)
	if want := `a  (;"\ may not use 192.0.2.10 (mx.example.org, 1000)`; got.Explanation != want {
		t.Errorf("explanation %q", got.Explanation)
	}
	want := " fail (192.0.2.10 matches -all in the SPF record of bad.example)\r\n\tclient-ip=192.0.2.10;\r\n\t" +
		`envelope-from="a  (;\"\\@bad.example";` + "\r\n\t" + `helo="pc  X: y";` + "\r\n\treceiver=mx.example.org;\r\n\tidentity=mailfrom"
	if field := got.Field(); field.Value != want {
		t.Errorf("Received-SPF:%s", field.Value)
	}
	if field := authres.Field("mx", got.Method()); !strings.Contains(field.Value, "spf=fail smtp.mailfrom=bad.example\r\n") {
		t.Errorf("Authentication-Results:%s", field.Value)
	}
}

func FuzzRecord(f *testing.F) {
	f.Add("a/24//64 mx:%{d2r.-}.example ptr ip6:::1/128 -all exp=why.bad.example", "a-b")
	f.Add("exists:%{L}%%%_%-.%{i} include:good.example x=%{c} redirect=%{o}", "\r\n")
	r := dnstest.Zone(f, zone...)
	f.Fuzz(func(t *testing.T, terms, local string) {
		record, err := parseRecord("v=spf1 " + terms)
		if err != nil {
			return
		}
		q := query("192.0.2.10", local, "")
		q.Sender = address.Address{Local: local, Domain: "test.example"}
		got := run(t.Context(), r, q, record)
		if got.Result == "" || !isPrintable(got.Reason+got.Explanation+strings.ReplaceAll(got.Field().Value, "\r\n\t", "")) {
			t.Errorf("got %+v", got)
		}
	})
}
