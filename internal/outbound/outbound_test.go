package outbound

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/statetest"
	"github.com/postern/postern/internal/testkit/testca"
)

func compile(text string) (*Settings, error) {
	var p tomlfile.Problems
	section := config.DefaultOutbound()
	tomlfile.Parse("/postern.toml", []byte(text), &section, &p)
	return Compile(section, &p), p.Err()
}

// policies returns a world of domains that are named for what they publish.
func policies(t *testing.T, config string) (*Policies, *testca.PolicyHost) {
	ca := testca.New(t)
	host := ca.StartPolicyHost("127.0.0.1:0")
	zone := []string{
		"wild.example MX 10 b.mx.example", "wild.example MX 10 a.mx.example", "wild.example MX 20 too.deep.mx.example",
		"a.mx.example A 127.0.0.2", "a.mx.example AAAA ::1",
		"stray.example MX 10 elsewhere.example", "moved.example MX 10 elsewhere.example",
		"_mta-sts.blind.example UNREACHABLE",
	}
	for domain, text := range map[string]string{
		"sts.example":     testca.Policy("enforce", "mx1.example", "mx2.example"),
		"mx1.example":     testca.Policy("enforce", "mx1.example", "mx2.example"),
		"moved.example":   testca.Policy("enforce", "mx1.example"),
		"wild.example":    testca.Policy("enforce", "*.mx.example"),
		"stray.example":   testca.Policy("enforce", "*.mx.example"),
		"testing.example": testca.Policy("testing", "mx1.example"),
	} {
		host.Publish(domain, text)
		zone = append(zone, "_mta-sts."+domain+` TXT "v=STSv1; id=1"`, "mta-sts."+domain+" A 127.0.0.1")
	}
	settings, err := compile(fmt.Sprintf("ca_file = %q\nmta_sts_allow_private = true\nmta_sts_port = %d\n%s", ca.File(), host.Port, config))
	if err != nil {
		t.Fatal(err)
	}
	return New(settings, dnstest.Zone(t, zone...), statetest.New(t), slog.New(slog.DiscardHandler)), host
}

func TestMaps(t *testing.T) {
	const (
		verify    = "OK verify match=hostname servername=hostname"
		secure    = "OK secure match=mx1.example:mx2.example servername=hostname"
		overrides = `tls = "require-tls"
			[domains]
			".corp.example" = "verify"
			".lab.corp.example" = "require-tls"
			"Old.Corp.Example." = "opportunistic"
			"bücher.example" = "verify"
			"sts.example" = "opportunistic"
			"[IPv6:::1]" = "opportunistic"`
	)
	for config, rows := range map[string][]row{
		"": {
			{"plain.example", "NOTFOUND", "OK mode=opportunistic"},
			{"testing.example", "NOTFOUND", "OK mode=opportunistic"},
			{"sub.sts.example", "NOTFOUND", "OK mode=opportunistic"},
			{"STS.example.", secure, "OK mode=verify mx=mx1.example:mx2.example"},
			{"sts.example:587", secure, "OK mode=verify mx=mx1.example:mx2.example"},
			{"[mx1.example]:587", secure, "OK mode=verify mx=mx1.example:mx2.example"},
			{"moved.example", "TEMP no MX of moved.example is in its MTA-STS policy", "TEMP no MX of"},
			{"wild.example", "OK secure match=a.mx.example:b.mx.example servername=hostname", "OK mode=verify mx=a.mx.example:b.mx.example"},
			{"stray.example", "TEMP no MX of stray.example is in its MTA-STS policy", "TEMP no MX of"},
			{"blind.example", "TEMP cannot look for an MTA-STS policy", "TEMP cannot look"},
		},
		"mta_sts = false": {{"sts.example", "NOTFOUND", "OK mode=opportunistic"}},
		`tls = "require-ocsp"`: {
			{"sts.example", "TEMP sts.example needs require-ocsp, which Postfix cannot enforce", "OK mode=require-ocsp mx=mx1.example:mx2.example"},
		},
		overrides: {
			{"plain.example", "OK encrypt", "OK mode=require-tls"},
			{"corp.example", "OK encrypt", "OK mode=require-tls"},
			{"a.b.corp.example", verify, "OK mode=verify"},
			{"[mx.corp.example]:25", verify, "OK mode=verify"},
			{"x.lab.corp.example", "OK encrypt", "OK mode=require-tls"},
			{"old.corp.example", "NOTFOUND", "OK mode=opportunistic"},
			{".corp.example", "NOTFOUND", "OK"}, // Postfix's next question, after the row above
			{"xn--bcher-kva.example", verify, "OK mode=verify"},
			{"sts.example", "NOTFOUND", "OK mode=opportunistic"},
			{"[127.0.0.2]:25", "OK encrypt", "OK mode=require-tls"},
			{"[::1]:10024", "NOTFOUND", "OK mode=opportunistic"},
		},
	} {
		p, _ := policies(t, config)
		for _, r := range rows {
			r.check(t, p, ModesOnly)
			r.check(t, p, DANE) // nothing here is signed
		}
	}
}

// row has the answer that each map must give, or the start of a failure.
type row struct{ key, postfix, exim string }

func (r row) check(t *testing.T, p *Policies, wiring Wiring) {
	t.Helper()
	check := func(answer Map, want string) {
		reply := answer(p, t.Context(), time.Now(), wiring, r.key)
		got := fmt.Sprint(reply.Status, " ", reply.Text)
		if !strings.HasPrefix(got, want) || strings.HasPrefix(want, "OK ") && got != want {
			t.Errorf("%s, wiring %d: got %q, want %q", r.key, wiring, got, want)
		}
	}
	check((*Policies).ForPostfix, r.postfix)
	check((*Policies).ForExim, r.exim)
}

func TestExplain(t *testing.T) {
	p, _ := policies(t, `domains = {".corp.example" = "require-ocsp"}`)
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for domain, want := range map[string]string{
		"Wild.Example": `domain   wild.example
mode     verify, from MTA-STS
mta-sts  enforce, id 1, for [*.mx.example], until 2030-01-08T00:00:00Z
dane     no: the MX records are not signed, or the resolver does not validate DNSSEC
mx       10 a.mx.example: 127.0.0.2 ::1
mx       10 b.mx.example: it has no address
mx       20 too.deep.mx.example: not used, as it is outside the MTA-STS policy
`,
		"a.corp.example": `domain   a.corp.example
mode     require-ocsp, from outbound.domains ".corp.example"
mta-sts  not asked, as outbound.domains decides
mx       none: the domain does not exist
`,
	} {
		var got strings.Builder
		if err := p.Explain(t.Context(), now, domain, &got); err != nil || got.String() != want {
			t.Errorf("got %v and\n%swant\n%s", err, &got, want)
		}
	}
	if keys, err := p.sts.Store.Keys(t.Context(), now, "mta-sts"); len(keys) > 0 || err != nil {
		t.Errorf("the store holds %v, %v", keys, err)
	}
	if err := p.Explain(t.Context(), now, "a@b.example", &strings.Builder{}); err == nil {
		t.Error("an address was taken for a domain")
	}
}

func TestKeepFreshStartsWithWhatIsDue(t *testing.T) {
	p, host := policies(t, "")
	p.ForPostfix(t.Context(), time.Now().Add(-48*time.Hour), ModesOnly, "sts.example")
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		KeepFresh(ctx, func() *Policies { return p })
		close(done)
	}()
	proctest.WaitFor(t, "a second fetch", func() bool { return host.Fetches() == 2 })
	cancel()
	<-done
}

func TestSearchEndsAtOurOwnMTA(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = l.Close() }()
	go func() {
		if conn, err := l.Accept(); err == nil {
			t.Cleanup(func() { _ = conn.Close() })
			fmt.Fprint(conn, "220 ready\r\n250 MX.example.org\r\n")
		}
	}()
	p, _ := policies(t, "")
	p.resolver = dnstest.Zone(t, "d.example MX 1 a.example", "d.example MX 2 b.example", "a.example A 127.0.0.1")
	client := Client{
		Policies: p, Hostname: "mx.example.org", LoopName: "mx.example.org", Port: l.Addr().(*net.TCPAddr).AddrPort().Port(),
		IsSelf: func(netip.AddrPort) bool { return false }, Timeouts: Timeouts{time.Minute, time.Minute, time.Minute},
	}
	const want = "a.example[127.0.0.1]: it answers to our own name, so the mail would loop"
	if _, err := client.Open(t.Context(), time.Now(), "d.example", Mail{}); err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

func TestBadConfiguration(t *testing.T) {
	for text, want := range map[string]string{
		`tls = "verfy"`:                          `did you mean "verify"?`,
		`domains = {"a.example" = "encrypt"}`:    `not "encrypt"`,
		`domains = {"*.a.example" = "verify"}`:   `/postern.toml:1: outbound.domains: "*.a.example" is not a domain, a .domain or an [address]`,
		`domains = {A = "verify", a = "verify"}`: `outbound.domains: "A" and "a" are the same`,
		`ca_file = "missing.pem"`:                "outbound.ca_file: open /missing.pem: no such file",
		`ca_file = "/dev/null"`:                  "outbound.ca_file: /dev/null holds no PEM certificate",
		`mta_sts_port = 0`:                       "outbound.mta_sts_port must be from 1 to 65535",
	} {
		if _, err := compile(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzNextHop(f *testing.F) {
	for _, key := range []string{"Example.org.", "example.org:587", "[mx.example.org]:25", "[", "[::1]", "[mx]:smtp"} {
		f.Add(key)
	}
	f.Fuzz(func(t *testing.T, key string) {
		domain, port, useMX := parseNextHop(key)
		if port == 0 || useMX == strings.HasPrefix(key, "[") || strings.ContainsAny(domain, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") {
			t.Errorf("%q gives %q, %v", key, domain, useMX)
		}
	})
}
