package acl_test

import (
	"log/slog"
	"strings"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// withTable loads a policy that has the file "table".
func withTable(t *testing.T, table, text string) *acl.Policy {
	t.Helper()
	return policytest.LoadWith(t, site+text, map[string]string{"table": table}, setup.Options{}).Policy
}

func TestTheMostSpecificRowThatFitsGivesASetting(t *testing.T) {
	const rows = "\ufeffAnn@Example.org 1\r\nann+news@example.org 2 # a comment\r\n@example.org 3\r\ninfo 4\r\n" +
		"bob@example.org high\r\nodd.example NaN\r\nj.doe 5\r\n<> 6.5"
	for subject, stories := range map[string]map[string]mail{
		"recipient": {"1": {to: "ann+other"}, "2": {to: "ANN+news"}, "3": {to: "bob"}, "4": {to: "info"}, "9": {to: "<postmaster>"}},
		"sender":    {"1": {from: "ann@example.org"}, "6.5": {from: "<>"}, "9": {from: "a@odd.example"}},
		"login":     {"1": {login: "Ann@example.org"}, "3": {login: "eve@example.org"}, "4": {login: "INFO"}, "5": {login: "j.doe"}, "9": {}},
	} {
		p := withTable(t, rows, `setting.level = { table = "file:table", default = 9, for = "`+subject+`" }
rule = [{ action = "reject", reply = "{setting.level}" }]`)
		for want, m := range stories {
			equal(t, subject+"'s level", m.send(p).final(0).Reply.Text, want)
		}
	}
}

func TestSettingsHaveTheTypeOfTheirDefault(t *testing.T) {
	p := withTable(t, "ann Y\nbob 0\neve maybe\njoe \"a # b\"\nsue two  words", `
setting.strict = { table = "file:table", default = false }
setting.text = { table = "file:table", default = "none" }
rule = [{ when = "!setting.strict", action = "reject", reply = "{setting.text}" }]`)
	for to, want := range map[string]string{"ann": "", "bob": "0", "eve": "maybe", "joe": "a # b", "sue": "two words", "tom": "none"} {
		equal(t, to, mail{to: to}.send(p).final(0).Reply.Text, want)
	}
	reason := mail{to: "eve"}.send(p).final(0).Reason
	if !strings.Contains(reason, `setting.strict: the value "maybe" of the key "eve@" in file:`) {
		t.Errorf("the reason is %q", reason)
	}
}

func TestRecipientsWithEqualSettingsAreNotSplit(t *testing.T) {
	p := withTable(t, "ann 10\nbob 10.0\neve 1000", `setting.size = { table = "file:table", default = 10 }
rule = [{ when = "message.size > setting.size", action = "reject" }]`)
	tell(t, p,
		story{mail{to: "ann bob joe"}, "550 550 550"},
		story{mail{to: "eve ann bob"}, "accept 452! 452!"},
		story{mail{to: "ann eve", door: door.EximPRDR}, "550 accept"},
	)
}

func TestALimitTakesItsMaxFromASetting(t *testing.T) {
	p := withTable(t, "small 1\nlarge 3.9\nnone 0\nhuge 1e300", `setting.hourly = { table = "file:table", for = "login", default = 2 }
rule = [{ name = "plan", action = "limit", limit = { by = "client.login", max = "setting.hourly", per = "1h", unit = "recipients" } }]`)
	const four = "a b c d"
	tell(t, p,
		story{mail{login: "small", to: four}, "accept 450! 450! 450!"},
		story{mail{login: "other", to: four}, "accept accept 450! 450!"},
		story{mail{login: "large", to: four}, "accept accept accept 450!"},
		story{mail{login: "huge", to: four}, "accept accept accept accept"},
		story{mail{login: "none"}, "550!"},
	)
}

func TestLookupReadsAnyTableByItsVeryKey(t *testing.T) {
	p := withTable(t, "Ann@example.net mailbox\nexample.net domain\nbob login\n2001:DB8::1 client\n* any", `rule = [{ action = "reject", when = """
[sender.address, sender.domain, client.login, client.ip, "eve@example.net"] | map(lookup("file:table", #)) | join(",") == "mailbox,domain,login,client,"
""" }]`)
	tell(t, p, story{mail{login: "Bob", client: "2001:db8::1"}, "550!"})
}

func TestBaseAndLoginDomain(t *testing.T) {
	p := policy(t, `rule = [{ action = "reject", reply = "{sender.base} {recipient.base} [{client.login_domain}]" }]`)
	equal(t, "with tags", mail{from: "Ann+a@Example.net", to: "Bob+b+c", login: "joe@Hosted.Example"}.send(p).final(0).Reply.Text,
		"ann@example.net bob@example.org [hosted.example]")
	equal(t, "without", mail{to: "+bob", login: "joe"}.send(p).final(0).Reply.Text, "ann@example.net +bob@example.org []")
}

func TestABlockThatInheritsIsFollowedByTheNext(t *testing.T) {
	p := policy(t, `
destination = [
  { match = ["ann@example.org", "ann@"], inherit = true, rule = [{ action = "header", header = "X-Ann: 1" }] },
  { match = "bob@example.org", rule = [{ action = "header", header = "X-Bob: 1" }] },
  { match = "eve@example.org", inherit = true, rule = [{ action = "accept" }] },
  { match = "example.org", inherit = true, rule = [{ action = "header", header = "X-Domain: 1" }] },
  { match = ".org", rule = [{ action = "header", header = "X-Parent: 1" }] },
  { match = "*", rule = [{ action = "reject" }] },
]
source = [
  { match = "joe@partner.example", inherit = true },
  { match = "partner.example", destination = [{ match = "bob@", rule = [{ action = "hold" }] }] },
]`)
	tell(t, p,
		story{mail{to: "ann"}, "accept [X-Ann: 1] [X-Domain: 1] [X-Parent: 1]"},
		story{mail{to: "bob"}, "accept [X-Bob: 1]"},
		story{mail{to: "eve"}, "accept"},
		story{mail{to: "sue"}, "accept [X-Domain: 1] [X-Parent: 1]"},
		story{mail{to: "bob", from: "joe@partner.example"}, "hold"},
	)
}

func TestARowOfTheWrongTypeGivesAWarning(t *testing.T) {
	var log strings.Builder
	s := policytest.LoadWith(t, site+`setting.level = { table = "file:table", default = 9 }
rule = [{ when = "setting.level < 5", action = "reject" }]`,
		map[string]string{"table": "bob@example.org high\nexample.org 1"}, setup.Options{Log: slog.New(slog.NewTextHandler(&log, nil))})
	tell(t, s.Policy, story{mail{}, "550!"})
	if got := log.String(); !strings.Contains(got, "level=WARN") || !strings.Contains(got, "key=bob@example.org") {
		t.Errorf("the log has %q", got)
	}
}
