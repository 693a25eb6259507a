package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
)

const relaysForLocalhost = "hostname = 'mx.example.org'\nlocal_domains = 'example.org'\nrelay = { enabled = true, networks = '127.0.0.1' }\n"

// floodRecipe is a block of docs/accounts.md that lets three recipients through.
func floodRecipe(t *testing.T, mark string) string {
	return strings.Replace(recipeFrom(t, "accounts.md", mark), "500", "3", 1)
}

// webSite sends with an MTA's own sendmail command.
type webSite struct {
	*lab.Lab
	command []string
	mx      *lab.MTA
	inbox   *lab.Sink
}

func (w webSite) submit(t *testing.T, subject string, recipients ...string) {
	t.Helper()
	cmd := w.Command(w.command[0], slices.Concat(w.command[1:], []string{"-i", "-f", "www@example.org"}, recipients)...)
	cmd.Stdin = strings.NewReader(lab.Message(subject))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", w.command, err, output)
	}
}

// flood goes over the limit in the middle of its third message.
func (w webSite) flood(t *testing.T) {
	t.Helper()
	for _, recipient := range []string{"a@other.example", "b@other.example"} {
		w.submit(t, "usual", recipient)
		w.inbox.Wait(t, recipient)
	}
	w.submit(t, "flood", "c@other.example", "d@other.example")
	w.submit(t, "flood", "e@other.example")
	proctest.WaitFor(t, "the flood to be held", func() bool {
		return slices.Equal(queuedRecipients(t, w.mx, true), []string{"c@other.example", "d@other.example", "e@other.example"})
	})
	w.inbox.Expect(t, "flood")
}

func queuedRecipients(t *testing.T, mx *lab.MTA, onlyHeld bool) (recipients []string) {
	t.Helper()
	for _, q := range mx.Queue(t) {
		if q.Held || !onlyHeld {
			recipients = append(recipients, q.Recipients...)
		}
	}
	slices.Sort(recipients)
	return recipients
}

func TestALocalFloodIsHeldInPostfix(t *testing.T) {
	l := lab.New(t)
	redis := redistest.Start(t)
	postern := l.Postern(fmt.Sprintf("state.url = %q\n", redis.URL()) + relaysForLocalhost + floodRecipe(t, "local flood") +
		lab.BothDoors + `local_listen = "inet:127.0.0.1:10043"`).Start(lab.Serve)
	w := webSite{Lab: l, inbox: l.Sink()}
	w.mx = l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf", "local-mail.cf"}, NextHop: w.inbox.Addr})
	w.command = []string{"env", "MAIL_CONFIG=" + w.mx.Dir, "sendmail"}
	w.flood(t)
	w.submit(t, "alert", alertAddress)
	w.inbox.Wait(t, alertAddress)
	postern.Run(t, "state", "reset", "local flood", "all")

	redis.Stop()
	w.submit(t, "waits", "later@other.example")
	postern.Daemon(lab.Serve).WaitDecision(t, "later@other.example", `"fault":true`)
	redis.Restart()
	proctest.WaitFor(t, "the mail that waited", func() bool {
		// As its timer would in a minute. A kick can die of a broken pipe, and the next round repeats it.
		_ = l.Command("postkick", "-c", w.mx.Dir, "public", "pickup", "W").Run()
		return len(w.inbox.WithSubject("waits")) > 0
	})
}

func TestALocalFloodIsHeldInSendmail(t *testing.T) {
	l := lab.New(t)
	_, mx, inbox := startGuardedSendmail(l, relaysForLocalhost+floodRecipe(t, "local flood"))
	queue := filepath.Dir(l.WriteFile("mqueue-client/README", ""))
	l.Run(t, "install", "-d", "-o", "smmsp", "-g", "smmsp", "-m", "770", queue)
	stock, err := os.ReadFile("/usr/share/sendmail/cf/debian/submit.mc")
	if err != nil {
		t.Fatal(err)
	}
	mc := strings.Replace(string(stock), "\nFEATURE(`msp', `[127.0.0.1]'",
		fmt.Sprintf("\ndefine(`MSP_QUEUE_DIR', `%s')\ndefine(`confQUEUE_LA', `1000')\nFEATURE(`msp', `[%s]'", queue, mx.IP), 1)
	config := l.WriteFile("submit.cf", l.Run(t, "m4", l.WriteFile("submit.mc", "define(`MAIL_SETTINGS_DIR', `"+mx.Dir+"/')dnl\n"+mc)))
	webSite{l, []string{"/usr/libexec/sendmail/sendmail", "-C", config}, mx, inbox}.flood(t)
}

func TestEximFreezesALocalFloodByItself(t *testing.T) {
	l := lab.New(t)
	postern, inbox := l.Postern(relaysForLocalhost+lab.PolicydAlone), l.Sink() // it is never asked, so it need not run
	mx := l.WiredExim(lab.WiredEximConfig{Postern: postern, NextHop: inbox.Addr, Main: "acl_not_smtp = local_flood", ACLs: floodRecipe(t, "local_flood:")})
	webSite{l, []string{"exim4", "-C", mx.Dir + "/exim.conf"}, mx, inbox}.flood(t)
}

// queueWithLookalikes leaves three messages of lab.Login in the queue, and others
// that claim to be hers in each place where a client can write.
func queueWithLookalikes(t *testing.T, mx *lab.MTA) (others []string) {
	lines := []string{"named_attribute: sasl_username=" + lab.Login, "-auth_id " + lab.Login, "--auth_id " + lab.Login, "${auth_authen}" + lab.Login}
	asLines := "\n" + strings.Join(lines, "\n") + "\n"
	xtext := strings.NewReplacer("\n", "+0A", " ", "+20", "=", "+3D").Replace(asLines)
	text := mailFromAuthor(lab.Login, "queued", lines[0], "X-Folded: a\n "+strings.Join(lines, "\n ")) + asLines
	send := func(login, recipient string, mailParameters ...string) {
		c := mailSite{mx: mx}.logIn(t, strangerIP, login)
		defer c.Close()
		c.Mail(lab.Login, mailParameters...).Expect("250")
		if c.Command("RCPT TO:<"+recipient+"> ORCPT=rfc822;a"+xtext+"b").Code != 250 { // not each MTA takes it
			c.Rcpt(recipient).Expect("250")
		}
		c.Data(text).Expect("250")
	}
	send(lab.Login, "spam@other.example")
	send(lab.Login, "hidden@other.example", "AUTH=<>")
	send(lab.Login, "held@other.example")
	send(lab.OtherLogin, "kept1@other.example")
	send(lab.OtherLogin, "kept2@other.example", "AUTH="+lab.Login)
	lab.Dial(t, strangerIP, mx.Addr).Hello("example.org").Send(text, lab.Login, lab.Login).Expect("250")
	return []string{lab.Login, "kept1@other.example", "kept2@other.example"}
}

func TestTheGuideClearsOneLoginsMailFromTheQueue(t *testing.T) {
	eachColumn(t, threeMTAs, func(t *testing.T, via column) {
		l, nowhere := lab.New(t), lab.NewIP()+":25"
		postern := l.Postern(officePolicy + "[[rule]]\nrecipient = 'held@'\naction = 'hold'\n" + lab.BothDoors).Start(lab.Serve)
		var mx *lab.MTA
		var script string
		switch via {
		case viaExim:
			mx = l.WiredExim(lab.WiredEximConfig{Postern: postern, NextHop: nowhere, Main: "queue_only = true\ndsn_advertise_hosts = *"})
			script = strings.ReplaceAll(recipeFrom(t, "accounts.md", "exim4 -Mrm"), "exim4 ", "exim4 -C "+mx.Dir+"/exim.conf ")
		case viaSendmail:
			mx = l.Sendmail(lab.SendmailConfig{Postern: postern, NextHop: nowhere, Access: lab.FrequentClients, Settings: "define(`confDELIVERY_MODE', `q')"})
			script = strings.ReplaceAll(recipeFrom(t, "accounts.md", "/var/spool/mqueue"), "/var/spool/mqueue", mx.Dir+"/queue")
		default:
			mx = l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: nowhere})
			script = "export MAIL_CONFIG=" + mx.Dir + "\n" + recipeFrom(t, "accounts.md", "postsuper -d")
		}
		others := queueWithLookalikes(t, mx)
		switch via {
		case viaSendmail:
			mx.Stop()
		case viaPostfix: // a listing can miss a message that is on the move
			proctest.WaitFor(t, "the mail to be deferred", func() bool {
				return strings.Count(l.Run(t, "postqueue", "-c", mx.Dir, "-j"), `"deferred"`) == len(others)+2
			})
		}
		l.Run(t, "sh", "-c", "cd "+t.TempDir()+"\n"+script)
		if left := queuedRecipients(t, mx, false); !slices.Equal(left, others) {
			t.Errorf("the queue still has mail for %q, want %q", left, others)
		}
	})
}
