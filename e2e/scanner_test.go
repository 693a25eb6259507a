package e2e_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

const thresholdPolicy = `
local_domains  = "example.org"
relay          = { enabled = true, networks = "127.0.0.1" }
message        = { mixed = %q, junk_to = "{local}+Junk@{domain}" }
external_relay = [{ name = "mx2", networks = %q }]
check.spam     = { type = "rspamd", url = "http://%s" }

[[destination]]
match = "low@example.org"
rule  = [{ name = "low", when = 'check.spam.score >= 5', action = "reject" }]

[[destination]]
match = "*"
rule  = [{ name = "high", when = 'check.spam.score >= 15', action = "reject" }]
`

func TestScannerServesEachRecipientsThreshold(t *testing.T) {
	l := lab.New(t, `example.net TXT "v=spf1 ip4:127.0.0.9 -all"`)
	rspamd, inbox, backupIP := scannertest.Rspamd(t), l.Sink(), lab.NewIP()
	mxIP := lab.NewIP()
	policy := func(mixed string) string {
		return fmt.Sprintf(thresholdPolicy, mixed, backupIP, rspamd.Addr) + "[submit]\nserver = \"" + mxIP + ":25\"\n" + lab.BothDoors
	}
	p := l.Postern(policy("split")).Start(lab.Serve)
	mx := l.Postfix(lab.PostfixConfig{IP: mxIP, Postern: p, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr})
	middling := func(subject string) string { return lab.Message(subject) + scannertest.Middling + "\n" }
	// A HELO of its own marks each story's scans in rspamd's log.
	expectScans := func(helo string, want int) {
		t.Helper()
		scan := regexp.MustCompile(`scanned qid=\w+ ip=127\.0\.0\.9 helo=` + helo + " ")
		proctest.WaitFor(t, "rspamd to log the scans for "+helo, func() bool { return len(scan.FindAllString(rspamd.Output(), -1)) >= want })
		if got := strings.Count(rspamd.Output(), "helo="+helo+" "); got != want {
			t.Errorf("rspamd scanned %d times for %s, want %d", got, helo, want)
		}
	}

	// By default the second recipient comes again, and gets a reply of its own.
	c := lab.Dial(t, "127.0.0.9", mx.Addr).Hello("split.example")
	c.Mail("sender@example.net").Expect("250")
	c.Rcpt("high@example.org").Expect("250")
	c.Rcpt("low@example.org").Expect("452 4.5.3")
	c.Data(middling("split")).Expect("250")
	c.Send(middling("split"), "sender@example.net", "low@example.org").Expect("550 5.7.1")
	expectScans("split.example", 2)

	backup := l.Postfix(lab.PostfixConfig{IP: backupIP, Hostname: "mx2.example.org", NextHop: mx.Addr})
	lab.Dial(t, "127.0.0.9", backup.Addr).Hello("relayed.example").
		Send(lab.Message("relayed")+scannertest.GTUBE+"\n", "sender@example.net", "low@example.org", "high@example.org").Expect("250")
	backup.WaitIdle(t)
	expectScans("relayed.example", 1)
	mx.WaitIdle(t)
	inbox.Expect(t, "split", "high@example.org")
	inbox.Expect(t, "relayed", "low+Junk@example.org", "high+Junk@example.org")
	if log := backup.Log() + mx.Log(); strings.Contains(log, "status=bounced") {
		t.Errorf("there was a bounce:\n%s", log)
	}

	// One transaction and one scan: one recipient gets it, and the sender hears of the other.
	p.WritePolicy(policy("notify"))
	p.Daemon(lab.Serve).Reload(t)
	lab.Dial(t, "127.0.0.9", mx.Addr).Hello("once.example").
		Send(middling("once"), "sender@example.net", "low@example.org", "high@example.org").Expect("250")
	if notice := inbox.Wait(t, "sender@example.net"); !strings.Contains(notice.Data, "low@example.org") {
		t.Errorf("the notice does not name the refused recipient:\n%s", notice.Data)
	}
	mx.WaitIdle(t)
	inbox.Expect(t, "once", "high@example.org")
	expectScans("once.example", 1)

	rspamd.Kill()
	reply := lab.Dial(t, "127.0.0.9", mx.Addr).Send(middling("down"), "sender@example.net", "high@example.org")
	if reply.Expect("451"); strings.Contains(reply.Text, rspamd.Addr) {
		t.Errorf("the client was told the scanner's address: %s", reply)
	}
}

// documentedExplain returns the arguments of the explain command that
// docs/plugins.md gives for a message.
func documentedExplain(t *testing.T, message string) []string {
	t.Helper()
	docs := strings.ReplaceAll(exampleText(t, "../docs/plugins.md"), "\\\n", "")
	command := regexp.MustCompile(`postern (explain .*` + message + `)`).FindStringSubmatch(docs)
	if command == nil {
		t.Fatalf("docs/plugins.md has no explain command for %s", message)
	}
	return strings.Fields(command[1])
}

// copyExample copies a folder of examples, with each old text replaced by the new.
func copyExample(t *testing.T, l *lab.Lab, folder string, oldNew ...string) (dir string) {
	t.Helper()
	files, err := os.ReadDir("../examples/" + folder)
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		name := folder + "/" + file.Name()
		dir = filepath.Dir(l.WriteFile(name, strings.NewReplacer(oldNew...).Replace(exampleText(t, name))))
	}
	return dir
}

func expectPrinted(t *testing.T, cmd *exec.Cmd, dir, want string) {
	t.Helper()
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), want) {
		t.Fatalf("%s: %v, want %q in:\n%s", cmd, err, want, output)
	}
}

func TestScannerOfOnesOwnByHTTP(t *testing.T) {
	l := lab.New(t)
	port := fmt.Sprint(proctest.FreePort(t))
	dir := copyExample(t, l, "http-check", "8025", port)
	service := l.Start(proctest.Find(t, "python3", "python3"), dir+"/check.py", port)
	service.WaitListening("tcp", "127.0.0.1:"+port)
	explain := documentedExplain(t, "reply-to.eml")
	expectPrinted(t, l.Command(lab.Binary(t, lab.Serve), explain...), dir, "X-Warning: replies go to other.example")
	service.Stop()
	expectPrinted(t, l.Command(lab.Binary(t, lab.Serve), explain...), dir, "451 4.")
}

func TestScannerOfOnesOwnInGo(t *testing.T) {
	l := lab.New(t)
	root, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	// There is no network, so the root's requirements stand in for "go mod tidy". With
	// fewer, Go would read the whole module graph, which a new machine has not downloaded.
	module := exampleText(t, "../go.mod")
	requirements := module[strings.Index(module, "\nrequire"):]
	dir := copyExample(t, l, "plugin", "=> ../..", "=> "+root+requirements)
	l.WriteFile("plugin/go.sum", exampleText(t, "../go.sum"))
	build := l.Command("go", "build", "-o", "postern", ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOPROXY=off")
	expectPrinted(t, build, dir, "")

	const refusal = "550 5.7.1 Refused for its subject: lottery, winner"
	expectPrinted(t, l.Command("./postern", documentedExplain(t, "bait.eml")...), dir, refusal)

	p, inbox := l.Postern(exampleText(t, "plugin/postern.toml")), l.Sink()
	l.Start(dir+"/postern", "serve", "--config", p.Config).WaitOutput("listening")
	c := lab.Dial(t, "127.0.0.9", l.Postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"milter.cf"}, NextHop: inbox.Addr}).Addr)
	c.Send(exampleText(t, "plugin/bait.eml"), "ann@example.net", "bob@example.org").Expect(refusal)
	c.Send(lab.Message("A winner"), "ann@example.net", "bob@example.org").Expect("250")
	inbox.Wait(t, "bob@example.org")
}
