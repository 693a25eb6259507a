package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

var fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// quickStep is a block of commands, and the output that the page shows for it.
type quickStep struct{ commands, shown string }

func readQuickStart(t *testing.T) []quickStep {
	t.Helper()
	page, err := os.ReadFile("../docs/quickstart.md")
	if err != nil {
		t.Fatal(err)
	}
	var steps []quickStep
	for _, block := range fencedBlock.FindAllStringSubmatch(string(page), -1) {
		switch block[1] {
		case "sh":
			steps = append(steps, quickStep{commands: block[2]})
		case "text":
			steps[len(steps)-1].shown = block[2]
		}
	}
	return steps
}

// The page's own commands run on a server with Debian's Postfix, and each line
// of output that it shows must appear; "…" stands for any text.
func TestQuickStart(t *testing.T) {
	const nextStep = "--- next step ---"
	l, steps := lab.New(t), readQuickStart(t)
	script := ". e2e/testdata/quickstart-server.sh\n"
	for _, step := range steps {
		script += fmt.Sprintf("echo %s\n%s", nextStep, step.commands)
	}
	script += "echo " + nextStep + "\nshow_mailbox\n"
	steps = append(steps, quickStep{"show_mailbox", "Return-Path: <offers@spam.example>"})

	cmd := l.Command("unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", l.WriteFile("script", script))
	cmd.Dir, cmd.Env = "..", append(os.Environ(), "BINARY="+lab.Binary(t, lab.Serve), "MAKEFLAGS=")
	output, err := cmd.CombinedOutput()
	t.Logf("%s", output)
	outputs := strings.Split(string(output), nextStep)[1:]
	if err != nil || len(outputs) != len(steps) {
		t.Fatalf("%d of %d steps were begun: %v", len(outputs), len(steps), err)
	}
	for i, step := range steps {
		step.check(t, strings.Join(strings.Fields(outputs[i]), " "))
	}
}

func (s quickStep) check(t *testing.T, output string) {
	t.Helper()
	failures := strings.Count(output, "COMMAND FAILED")
	if refusals := strings.Count(s.shown, "<**"); failures != refusals || strings.Contains(output, "overriding earlier entry") {
		t.Errorf("%d of these commands failed, or Postfix complains:\n%s", failures, s.commands)
	}
	for line := range strings.Lines(s.shown) {
		pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.Join(strings.Fields(line), " ")), "…", ".*")
		if !regexp.MustCompile(pattern).MatchString(output) {
			t.Errorf("the page shows %q, but that did not come of:\n%s", line, s.commands)
		}
	}
}

// An access table that says OK to the stranger would be an open relay if it
// ended up ahead of the gate.
func TestInitKeepsAPostfixsOwnRestrictions(t *testing.T) {
	l := lab.New(t)
	virtual := l.WriteFile("virtual", "hosted.example yes\nann@hosted.example ann@example.org\n")
	own := fmt.Sprintf(`
virtual_alias_maps = hash:%s
relay_domains = backed.example
mynetworks = !127.0.10.66, cidr:%s
smtpd_recipient_restrictions = check_client_access inline:{%s=OK}, check_sender_access inline:{bad.example=REJECT},
  permit_mynetworks, permit_sasl_authenticated, reject_unauth_destination
`, virtual, l.WriteFile("office.cidr", "127.0.10.0/24 OK\n"), strangerIP)
	before := l.Postfix(lab.PostfixConfig{Settings: own})
	l.Run(t, "postmap", "-c", before.Dir, virtual)

	postern, after := wireByInit(t, l, before, own)
	for _, c := range []struct {
		client, sender, recipient string
		accepted                  bool
	}{
		{strangerIP, outsideSender, outsideRecipient, false},
		{strangerIP, outsideSender, "ann@hosted.example", true},
		{strangerIP, outsideSender, "ann@sub.backed.example", true},
		{strangerIP, outsideSender, "ann@sub.example.org", false},
		{strangerIP, "a@bad.example", "ann@example.org", true},
		{officeIP, outsideSender, outsideRecipient, true},
		{officeIP, "a@bad.example", outsideRecipient, false},
		{"127.0.10.66", outsideSender, outsideRecipient, false},
	} {
		for _, mx := range []*lab.MTA{before, after} {
			if reply := lab.Dial(t, c.client, mx.Addr).Try(c.sender, c.recipient); (reply.Code == 250) != c.accepted {
				t.Errorf("%+v: %s (wired: %t)", c, reply, mx == after)
			}
		}
	}
	lab.Dial(t, "127.0.0.8", after.Addr).LogIn().Try(lab.Login, outsideRecipient).Expect("250")
	probe(t, l, postern, after.Addr).passes()
}

func TestInitPrintsNothingToPasteIfItCannotReadTheDomains(t *testing.T) {
	l := lab.New(t)
	mx := l.Postfix(lab.PostfixConfig{Settings: "relay_domains = pcre:" + l.WriteFile("domains", "/^(?!www)\\w+\\.example$/ OK\n")})
	config := filepath.Join(t.TempDir(), "postern.toml")
	cmd := l.Command(lab.Binary(t, lab.Serve), "init", "--postfix-dir", mx.Dir, "--config", config)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	lines, err := cmd.Output()
	if _, missing := os.Stat(config); err == nil || len(lines) > 0 || missing == nil {
		t.Errorf("init gave %v and %q, and the policy %v; want a failure, no lines and no file", err, lines, missing)
	}
	if text := complaint.String(); !strings.Contains(text, "relay_domains has pcre:") || !strings.Contains(text, "--domain") {
		t.Errorf("the setting or the remedy is not named:\n%s", text)
	}
}
