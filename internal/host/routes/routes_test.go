package routes_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const served = `local_domains = ["example.org", "two.example"]
policyd.socketmap = "inet:127.0.0.1:10042"
`

func TestMaps(t *testing.T) {
	routes := policytest.Load(t, served+`
destination = [
  { match = "*", deliver_to = "lmtp:all" },
  { match = "abuse@", deliver_to = "smtp:desk" },
  { match = "ann@example.org", deliver_to = "smtp:ann" },
  { match = "two.example", deliver_to = "smtp:two" },
  { match = "strict@two.example", rule = [{ action = "log" }] },
  { match = [".partner.example", "bücher.example"], deliver_to = "smtp:partner" },
]
source = [
  { match = "*", deliver_to = "smtp:anyone" },
  { match = "<>", deliver_to = "smtp:bounces" },
  { match = "news@example.org", deliver_to = "smtp:bulk" },
]`).Routes
	expect := func(lookup socketmap.Lookup, answers map[string]string) {
		t.Helper()
		for key, route := range answers {
			want := socketmap.Reply{Status: socketmap.OK, Text: route}
			if route == "" {
				want.Status = socketmap.NotFound
			}
			if got := lookup(t.Context(), key); got != want {
				t.Errorf("%q gives %v, want %v", key, got, want)
			}
		}
	}
	expect(routes.Transport, map[string]string{
		"bob@example.org":         "lmtp:all",
		`"bob smith"@example.org`: "lmtp:all",
		"Ann+Junk@Example.ORG.":   "smtp:ann", // sendmail leaves the dot on
		"abuse@two.example":       "smtp:desk",
		"strict@two.example":      "smtp:two",
		"a@eu.partner.example":    "smtp:partner",
		"a@xn--bcher-kva.example": "smtp:partner",
		"a@partner.example":       "",
		"abuse@other.example":     "",
		"*":                       "",
		"two.example":             "",
		"@two.example":            "",
		"":                        "",
	})
	expect(routes.SenderTransport, map[string]string{
		"news+1@example.org": "smtp:bulk",
		"<news@example.org>": "smtp:bulk",
		"<>":                 "smtp:bounces",
		"a@other.example":    "smtp:anyone",
		"@example.org":       "",
	})
}

func TestNoRouteIsGuessedWhileAListIsMissing(t *testing.T) {
	redis := fmt.Sprintf("redis.url = %q\n", "redis://"+proctest.FreeAddr(t))
	for _, policy := range []string{
		`local_domains = "redis:domains"` + "\n" + `destination = [{ match = "*", deliver_to = "lmtp:all" }]`,
		`destination = [{ match = "redis:moved", deliver_to = "lmtp:new" }]`,
	} {
		if got := policytest.Load(t, redis+policy).Routes.Transport(t.Context(), "a@example.org"); got.Status != socketmap.Temp {
			t.Errorf("%s\ngives %v, want TEMP", policy, got)
		}
	}
}

func TestCheckSaysWhatCannotWork(t *testing.T) {
	const milter = served + `milterd.listen = "inet:127.0.0.1:10041"` + "\n"
	to := func(route string) string {
		return fmt.Sprintf(`destination = [{ match = "*", deliver_to = %q }]`, route)
	}
	const bySender = `source = [{ match = "*", deliver_to = "smtp:[out.example]" }]`
	for policy, want := range map[string]string{
		milter + to("lmtp:[127.0.0.1]:24"):            "",
		milter + to("lmtp:inet:127.0.0.1"):            "",
		milter + to("relay:other.example:25"):         "",
		served + to("smtp:[a.example]:2525"):          "",
		served + bySender:                             "",
		milter + bySender:                             "warning: .. but sendmail cannot",
		milter + to("relay:[a.example]:2525"):         "warning: .. POSTERN_MAILER(`smtp', `2525')",
		served + to("lmtp:unix:private/lmtp"):         "warning: .. only Postfix",
		served + to("smtp:[a], [b]"):                  "warning: .. only Postfix",
		served + to("dovecot:"):                       "warning: .. only Postfix",
		`local_domains = "a.b"` + "\n" + to("smtp:a"): "warning: .. without policyd.socketmap",
		served + to(""):                               "error: .. is not TRANSPORT:NEXTHOP",
		served + to("mail.example.org:25"):            "error: .. is not TRANSPORT:NEXTHOP",
		served + to("smtp:a\nb"):                      "error: .. is not TRANSPORT:NEXTHOP",
		served + to("smtp:[a.example"):                "error: .. a bracket",
		served + to("smtp:inet:a.example"):            "error: .. only for lmtp",
		served + to("smtp:192.0.2.1"):                 "error: .. write [192.0.2.1]",
		served + to("lmtp:[a.example]:65536"):         "error: .. from 1 to 65535",
		served + `source = [{ match = "*", destination = [{ match = "*", deliver_to = "smtp:a" }] }]`: "error: .. not by both",
	} {
		got := ""
		if s, err := setup.Parse(filepath.Join(t.TempDir(), "postern.toml"), []byte(policy), setup.Options{}); err != nil {
			got = "error: " + err.Error()
		} else {
			for _, warning := range s.Warnings {
				got += fmt.Sprint("warning: ", warning)
			}
			_ = s.Close()
		}
		kind, part, _ := strings.Cut(want, " .. ")
		if !strings.HasPrefix(got, kind) || !strings.Contains(got, part) || want == "" && got != "" {
			t.Errorf("%s\ngives %q, want %q", policy, got, want)
		}
	}
}

func TestTheGuidesPoliciesLoad(t *testing.T) {
	guide, err := os.ReadFile("../../../docs/routing.md")
	if err != nil {
		t.Fatal(err)
	}
	example, err := os.ReadFile("../../../examples/routing/postern.toml")
	if err != nil {
		t.Fatal(err)
	}
	blocks := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(string(guide), -1)
	if len(blocks) == 0 || !strings.Contains(string(example), blocks[0][1]) {
		t.Fatal("the guide does not begin with the example's blocks")
	}
	for _, block := range blocks {
		policytest.LoadWith(t, block[1], map[string]string{"aliases": "sales: ann@example.org\n"}, setup.Options{})
	}
}
