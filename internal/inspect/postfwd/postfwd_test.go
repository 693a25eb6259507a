package postfwd

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/policytest"
)

// flowing undoes the wrapping of comments and the lining up of keys.
func flowing(policy string) string {
	return strings.Join(strings.Fields(strings.ReplaceAll(policy, "\n# ", " ")), " ")
}

func TestThePolicyIsLaidOutForReading(t *testing.T) {
	imported, err := Import("testdata/postfwd.cf")
	if err != nil {
		t.Fatal(err)
	}
	var got strings.Builder
	if err := imported.Write(&got); err != nil {
		t.Fatal(err)
	}
	want, _ := os.ReadFile("testdata/postfwd.toml")
	if got.String() != string(want) {
		t.Errorf("this is not testdata/postfwd.toml:\n%s", &got)
	}
	if warnings := policytest.Load(t, site+got.String()).Warnings; len(warnings) > 0 {
		t.Errorf("postern check warns: %v", warnings)
	}
}

func TestWhatIsNotExactIsQuotedAndExplained(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, dir, "patterns", "^a\n")
	writeFile(t, dir, "loop", "file:"+dir+"/loop\n")
	writeFile(t, dir, "long", strings.Repeat("^a\n", mostCopied+1))
	const leftOut, kept = 0, 1 // how many rules are written
	for _, c := range []struct {
		rule  string
		rules int
		why   string
	}{
		{`sender=^(?!ann); action=REJECT`, leftOut, "no lookahead"},
		{`sender=(a)\1; action=REJECT`, leftOut, "invalid escape sequence"},
		{`sender=a{,3}; action=REJECT`, leftOut, "{,3} means something else"},
		{`sender=(?-i)Ann; action=REJECT`, leftOut, "(?- means something else"},
		{`sender=\Qa.b; action=REJECT`, leftOut, `\Q means something else`},
		{`sender=!!^(a|b); action=REJECT`, leftOut, "missing closing )"},
		{`sender_domain==bücher.example; action=REJECT`, leftOut, "not plain ASCII"},
		{`helo_name=\.$; action=REJECT`, leftOut, "final dot"},
		{`helo_name==a.example.; action=REJECT`, leftOut, "not spelt as Postern would see it"},
		{`sender=<>; action=REJECT`, leftOut, "write sender==<>"},
		{`sender=; action=REJECT`, leftOut, "its value is empty"},
		{`client_name=$$(sender_domain)$; action=REJECT`, leftOut, "only a whole $$item"},
		{`client_name=!!$$helo_name; action=REJECT`, kept, "must be equal"},
		{`reverse_client_name==unknown; action=DISCARD`, leftOut, "the rules below now see the mail that it stopped"},
		{`recipient_count>5; action=REJECT`, leftOut, "smtpd_recipient_limit"},
		{`sasl_method==PLAIN; action=REJECT`, leftOut, `whether client.login != ""`},
		{`from_plugin==1; action=REJECT`, leftOut, "no such fact"},
		{`size>10M; action=REJECT`, leftOut, "not a plain number"},
		{`client_address=10.0.0.1 10.0.0.2; action=REJECT`, leftOut, "needs a comma"},
		{`client_address=!!(10.0.0.1, 10.0.0.2); action=REJECT`, leftOut, `a "!!" before each`},
		{`client_address!~10.0.0.1; action=REJECT`, leftOut, "takes !~ as it does ="},
		{`client_address=2001:db8::/32; action=REJECT`, kept, "compares IPv6 addresses as text"},
		{`client_address=file:DIR/none; action=REJECT`, leftOut, "no such file"},
		{`client_address=!!file:DIR/patterns; action=REJECT`, leftOut, "whose name is negated"},
		{`sender=file:DIR/loop; action=REJECT`, leftOut, "names itself"},
		{`sender=file:DIR/long; action=REJECT`, leftOut, "more than 1000 entries"},
		{`sender=lfile:DIR/patterns; action=REJECT`, kept, "no longer counts"},
		{`rhsbl_reverse_client=bl.example; action=REJECT`, leftOut, "only a confirmed name"},
		{`rhsbl_helo=bl.example; rhsbl_sender=bl.example; action=REJECT`, leftOut, "only one kind"},
		{`rbl=!!bl.example; action=REJECT`, leftOut, "not the name of a DNS list"},
		{`rbl=a.example,b.example; action=REJECT $$dnsbltext`, kept, "not the lists' names"},
		{`days=Sat-Sun; action=REJECT`, leftOut, "does not wrap round"},
		{`time=22:00:00-06:00:00; action=REJECT`, leftOut, "does not wrap round"},
		{`time=08:00-17:00; action=REJECT`, leftOut, "not written like 08:30:00"},
		{`date=1.2.2031; action=REJECT`, leftOut, "not written like 24.12.2030"},
		{`days=Monday; action=REJECT`, leftOut, "takes it for sun"},
		{`days=0; action=REJECT`, leftOut, "open end"},
		{`protocol_state==MAIL; action=REJECT`, leftOut, "smtpd_delay_reject"},
		{`protocol_state==DATA; recipient==a@example.org; action=REJECT`, kept, "only if the message has just one"},
		{`protocol_state==END-OF-MESSAGE; action=PREPEND X: y`, kept, "adds none at the end"},
		{`action=PREPEND X: $$recipient`, kept, "the others would see it"},
		{`action=PREPEND no header`, kept, "does not begin with a name"},
		{`recipient==trap@example.org; action=DISCARD`, kept, "all the recipients"},
		{`action=REJECT $$queue_id`, kept, "$$queue_id is left out of the text"},
		{`action=REJECT schön`, kept, "question mark"},
		{`action=REJECT (go away)`, leftOut, "takes it for a command REJECT()"},
		{`action=FILTER smtp:[127.0.0.1]:10024`, kept, "only Postfix can carry out FILTER"},
		{`action=greylisting`, kept, `write action = "greylist"`},
		{`action=ask(127.0.0.1:10023)`, leftOut, `type = "policy"`},
		{`action=wait(5)`, leftOut, "no action like wait()"},
		{`action=jump(NOWHERE)`, leftOut, "no rule has the id NOWHERE"},
		{`id=A; action=jump(A)`, leftOut, "must name a rule below it"},
		{`action=set(sender=x)`, leftOut, "can change sender"},
		{`action=score($$size)`, leftOut, "plain number"},
		{`action=score(5.555)`, leftOut, "two decimals"},
		{`score=10; action=REJECT`, leftOut, "tries the one at 5.0 first"},
		{`score=-1; action=REJECT`, leftOut, "above 0"},
		{`action=rate(recipient/5/60/WARN many)`, leftOut, "only defer, reject or hold"},
		{`action=rate(ccert_subject/5/60/REJECT)`, leftOut, "to count by"},
		{`action=rate(recipient/0/60/REJECT)`, leftOut, "above 0"},
		{`action=rate(recipient/5/60)`, leftOut, "ITEM/MAX/SECONDS/ACTION"},
		{`action=rate5321(recipient/5/60/REJECT)`, kept, "share one counter"},
		{`protocol_state==RCPT; action=rcpt(client_address/5/60/REJECT)`, leftOut, "never counts"},
		{`protocol_state==RCPT; action=size(client_address/5/60/REJECT)`, kept, "sizes that clients declare"},
		{`action=REJECT; # a comment`, leftOut, "empty item"},
		{`action=REJECT one; two`, leftOut, `takes "two"`},
		{`&&NONE; action=REJECT`, leftOut, "&&NONE is not defined"},
		{`&&LOOP; action=REJECT`, leftOut, "has no end"},
		{`sender==a@example.org`, leftOut, "no action"},
		{`action=REJECT \`, leftOut, "ends in the middle"},
	} {
		rule := strings.ReplaceAll(c.rule, "DIR", dir)
		imported, policy := importText(t, "&&LOOP { &&LOOP; &&LOOP }\naction=note()\n"+rule)
		switch {
		case len(imported.Differences) != 1 || imported.Differences[0].Pos.Line != 3:
			t.Errorf("%s: the differences are %v", c.rule, imported.Differences)
		case !strings.Contains(policy, "# | "+rule+"\n# NOT EXACT (line 3)") || !strings.Contains(flowing(policy), c.why):
			t.Errorf("%s is not quoted with %q:\n%s", c.rule, c.why, policy)
		case strings.Count(policy, "[[rule]]") != c.rules:
			t.Errorf("%s: want %d rules:\n%s", c.rule, c.rules, policy)
		}
		policytest.Load(t, site+policy)
	}
}

func TestARuleThatIsLeftOutCannotMakeOthersRefuseMore(t *testing.T) {
	const below = "\nid=B; sender_domain==spam.example; action=REJECT\nid=END; helo_name==x; action=REJECT\n"
	for above, shadowed := range map[string]int{
		"stress==yes; action=DUNNO":                            2,
		"stress==yes; action=OK":                               3,
		"stress==yes; action=jump(END)":                        1,
		"stress==yes; action=jump(B)\nhelo_name==a; action=OK": 3,
		"stress==yes; action=REJECT":                           0,
		"id=A; helo_name==a; action=jump(A)":                   2,
		"action=ask(127.0.0.1:10023:^dunno$)":                  2,
		"action=rate(client_address/5/60/DUNNO)":               2,
		"stress==yes; action=rate(sender/5/60/REJECT)":         0,
		"helo_name==a; action=FILTER smtp:x":                   0, // it still keeps its mail from the rules below
		"stress==yes; action=score(-3)\naction=score(6)":       1,
		"stress==yes; action=set(a=1)\na==!!1; action=OK":      3,
	} {
		_, policy := importText(t, above+below)
		if got := strings.Count(policy, "\nshadow = true"); got != shadowed {
			t.Errorf("%s: %d rules are in shadow, want %d:\n%s", above, got, shadowed, policy)
		}
		if strings.Contains(policy, "FILL IN") != (shadowed > 0) {
			t.Errorf("%s: FILL IN does not fit the shadow:\n%s", above, policy)
		}
		policytest.Load(t, site+policy)
	}
}

func TestWhatTheFileCannotSayIsADifference(t *testing.T) {
	for rules, want := range map[string]string{
		"action=rate(client_address/5/60/REJECT)\naction=rcpt(client_address/9/60/REJECT)":  `write unit = "messages"`,
		"id=A; action=rate(recipient/5/60/REJECT)\nid=A; action=rate(recipient/5/60/DEFER)": "a counter of its own",
		"id=A; score=3; action=REJECT\nscore=3; action=DEFER":                               "A has the same score",
		"id=A; action=set(a=$$sender)\na==x; action=REJECT":                                 "the rule A sets it from $$sender",
		"helo_name==a; action=set(a+=1)\na=1; action=REJECT":                                "compares it as text",
	} {
		imported, policy := importText(t, rules)
		if len(imported.Differences) != 1 || !strings.Contains(flowing(policy), want) {
			t.Errorf("want one difference, with %q:\n%s", want, policy)
		}
	}
}

func TestAFileIsReadWhereItIsOnlyIfItMeansTheSame(t *testing.T) {
	for _, c := range []struct{ item, file, want string }{
		{"client_address=file:", "192.0.2.0/24 # office\n", `client = "file:`},
		{"client_address=file:", "192.0.2.1/24\n", `client = "192.0.2.0/24"`},
		{"client_address=file:", "192.0.2.1#office\n", `client = "192.0.2.1"`},
		{"client_address=table:", "192.0.2.1 OK\n", `client = "texthash:`},
		{"client_address=table:", "192.0.2.1 OK\n 192.0.2.2 OK\n", `client = ["192.0.2.1", "192.0.2.2"]`},
		{"sender_domain==file:", "a.example\n", `sender = "file:`},
		{"sender_domain==file:", "# none yet\n", `sender = "file:`},
		{"sender_domain==file:", ".a.example\n", `sender.domain == ".a.example"`},
		{"sender==file:", "a.example\n", `sender.address == "a.example"`},
		{"client_name==file:", "unknown\n", `client.name == ""`},
	} {
		path := writeFile(t, t.TempDir(), "list", c.file)
		imported, policy := importText(t, c.item+path+"; action=REJECT")
		if len(imported.Differences) > 0 || !strings.Contains(flowing(policy), c.want) {
			t.Errorf("%s%q: want %s:\n%s", c.item, c.file, c.want, policy)
		}
		policytest.Load(t, site+policy)
	}
}

func TestAFileAsPeopleSaveItReadsLikeACleanOne(t *testing.T) {
	const clean = "id=A\n\tsender==a@example.org; \\\n\taction=REJECT no\n"
	rules := func(text string) string {
		_, policy := importText(t, text)
		return policy[strings.Index(policy, "[[rule]]"):]
	}
	for _, text := range []string{"\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), strings.TrimSpace(clean), "# M\xfcller\n" + clean} {
		if got := rules(text); got != rules(clean) {
			t.Errorf("%q gives\n%s", text, got)
		}
	}
}

func TestAFileWithoutRulesIsAnError(t *testing.T) {
	for text, want := range map[string]string{"": "has no postfwd rule", "CONF=/etc/postfwd.cf\n": "has no postfwd rule", "a\x00bcdefg": "NUL byte"} {
		_, err := Import(writeFile(t, t.TempDir(), "postfwd.cf", text))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: %v, want %s", text, err, want)
		}
	}
}

func TestALongRuleSetLoads(t *testing.T) {
	var rules strings.Builder
	for i := range 600 {
		fmt.Fprintf(&rules, "sender==%d@example.org; action=DUNNO\n", i)
	}
	imported, policy := importText(t, rules.String()+"action=REJECT\n")
	if len(imported.Differences) > 0 {
		t.Error(imported.Differences)
	}
	policytest.Load(t, site+policy)
}

func FuzzWhateverIsImportedLoads(f *testing.F) {
	sample, err := os.ReadFile("testdata/postfwd.cf")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(sample))
	for kind := range 6 {
		f.Add(strings.ReplaceAll(newGenerator(uint64(kind)).ruleSet(kind).text(""), "file:", ""))
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, rules string) {
		if lower := strings.ToLower(rules); strings.Contains(lower, "file:") || strings.Contains(lower, "table:") {
			rules = strings.NewReplacer("file:", "", "table:", "").Replace(lower) // so that it reads no file of this machine
		}
		imported, err := Import(writeFile(t, dir, "postfwd.cf", rules))
		if err != nil {
			return
		}
		var policy strings.Builder
		if err := imported.Write(&policy); err != nil {
			t.Fatal(err)
		}
		loaded, err := setup.Parse(filepath.Join(dir, "postern.toml"), []byte(site+policy.String()), setup.Options{ReadOnly: true})
		if err != nil {
			t.Fatalf("%v\n%s", err, &policy)
		}
		_ = loaded.Close()
	})
}
