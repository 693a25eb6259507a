package console_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/consoletest"
)

// site is postern serve with a console, and a browser on it.
type site struct {
	*browser
	lab     *lab.Lab
	postern *lab.Postern
}

// startSite adds [console] to the policy, with more lines.
func startSite(t *testing.T, l *lab.Lab, policy, more string, prepare func(*setup.Setup)) *site {
	t.Helper()
	address := lab.NewIP() + ":10088"
	postern := l.Postern(fmt.Sprintf("%s\n[console]\nlisten = 'inet:%s'\n%s", policy, address, more))
	s, err := setup.Load(postern.Config, setup.Options{})
	if err != nil {
		t.Fatal(err)
	}
	prepare(s)
	_ = s.Close()
	return &site{newBrowser(t, "http://"+address), l, postern.Start(lab.Serve)}
}

// logged waits for the line that says who has made a change.
func (s *site) logged(did, user string, more ...string) {
	s.t.Helper()
	s.postern.Daemon(lab.Serve).WaitLine(s.t, append(more, fmt.Sprintf(`"did":%q,"user":%q`, did, user))...)
}

// verdict is what the policy now says to a message for bob.
func (s *site) verdict(want string, flags ...string) {
	s.t.Helper()
	got := s.postern.Run(s.t, append([]string{"explain", "--client", "203.0.113.5", "--recipient", "bob@example.org"}, flags...)...)
	if _, verdicts, _ := strings.Cut(got, "Verdicts"); !strings.Contains(verdicts, want) {
		s.t.Errorf("%q: want %q, got:\n%s", flags, want, got)
	}
}

func TestConsoleInABrowser(t *testing.T) {
	now := time.Now()
	s := startSite(t, lab.New(t), consoletest.Policy, "", func(s *setup.Setup) { consoletest.Fill(t, s, now) })
	emulate(s.browser, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: "Asia/Tokyo"})

	s.open("/?q=carol@example.net").inspect("login").logIn("nobody").shows("The name or the password is wrong.").inspect("login-refused")
	s.open("/?q=carol@example.net").logIn(consoletest.Postmaster).shows("Lunch on Friday?", "Times are in Asia/Tokyo").lacks("Bulletin")

	s.readAMessage()
	s.search(now.In(time.FixedZone("Tokyo", 9*60*60)))
	s.overview()
	s.accounts()
	s.senders()
	s.try()
	s.follow(`nav a[href="/held"]`).shows("Held mail is switched off").inspect("held-off")
	s.open("/nowhere").shows("There is no such page").inspect("error")

	s.follow("#logout").open("/accounts").lacks("dan@example.org")
	s.usersComeAndGo()
}

func (s *site) readAMessage() {
	s.follow("a.whole").shows("mail.example.net [203.0.113.5] connected", "250 2.0.0 Saved", "zoe@zebra.example")
	s.press("Block bounce-7@lists.example.net for bob@example.org").shows("bob@example.org has blocked bounce-7@lists.example.net.", "Lunch").inspect("message")
	s.verdict("REJECT", "--sender", "bounce-7@lists.example.net")
	s.press("Allow bounce-7@lists.example.net for bob@example.org").shows("has allowed")
	s.verdict("ACCEPT", "--sender", "bounce-7@lists.example.net")
	s.logged("block", consoletest.Postmaster, "bounce-7@lists.example.net")

	s.open("/?q=pest@example.net").follow("a.whole").shows(`The rule "blocked by the recipient" refused it.`, "sender.contact = blocked").inspect("message-refused")
	s.open("/?q=odd.example").follow("a.whole").shows("=1+1 <img src=x", "?gnp.exe").inspect("message-hostile")
}

func (s *site) search(now time.Time) {
	s.follow(`nav a[href="/"]`).shows("Latest messages").inspect("search")
	s.fill("[name=q]", "team@example.org").follow("#search").shows("Bulletin 69", "Bulletin 20").lacks("Bulletin 19")
	csv := s.download("#export")
	if rows := strings.Count(csv, "\r\n"); rows != 1+consoletest.Everyday {
		s.t.Errorf("the export has %d rows:\n%s", rows, csv)
	}
	s.follow("a[rel=next]").shows("Bulletin 19", "Bulletin 0").lacks("Lunch")

	s.open("/").fill("[name=verdict]", "bounced").follow("#search").shows("Minutes").lacks("Lunch")
	s.fill("[name=q]", "nobody@example.net").follow("#search").shows("No message matches").inspect("search-empty")

	s.open("/").fill("[name=q]", "carol@example.net").follow("[value=week]").shows("Lunch").lacks("Invoice")
	lunch := now.Add(-5 * time.Minute)
	minute := lunch.Format("2006-01-02T15:04")
	s.open("/").fill("[name=since]", minute, "[name=until]", minute).follow("#search").shows("Lunch", lunch.Format(", 15:04")).lacks("Invoice")
}

func (s *site) overview() {
	s.follow(`nav a[href="/overview"]`).shows("invoices from strangers", "bare greeting", "would reject", "eve@example.org", "All are current").inspect("overview")
	s.follow(`a[href$="7d"]`).do(chromedp.Click(s.find(".numbers summary"))).inspect("overview-week")
	s.follow(`a[href$="30d"]`).follow(`.totals a[href*="verdict=junk"]`).shows("offers@deals.example").lacks("news@paper.example")
}

func (s *site) accounts() {
	asAnn := []string{"--login", "ann@example.org", "--sender", "ann@example.org"}
	s.follow(`nav a[href="/accounts"]`).shows("eve@example.org has used 10 of 10", "2 of 10 recipients in 1d").inspect("accounts")
	s.press("Lock ann@example.org").shows("ann@example.org is locked.", "Set in the console by postmaster")
	s.verdict("This account is locked", asAnn...)
	s.press("Unlock ann@example.org").shows("ann@example.org is unlocked.")
	s.verdict("ACCEPT", asAnn...)
	s.fill("[name=login]", "Ann@example.org", "[name=for]", "1h").follow("#lock")
	s.verdict("This account is locked", asAnn...)
	s.press("Unlock eve@example.org").lacks("10 of 10")
	s.logged("unlock", consoletest.Postmaster, "eve@example.org")
}

func (s *site) senders() {
	s.follow(`nav a[href="/senders"]`).inspect("senders-empty").fill("[name=owner]", "Bob@example.org").follow("#show").shows("pest@example.net")
	s.fill("#add [name=sender]", "spam.example").follow("#add button").shows("has blocked spam.example.").inspect("senders")
	s.verdict("REJECT", "--sender", "x@spam.example")
	s.press("Allow pest@example.net").shows("has allowed pest@example.net.")
	s.press("Forget spam.example").shows("has forgotten spam.example.")
	s.verdict("ACCEPT", "--sender", "x@spam.example")
	s.logged("forget", consoletest.Postmaster, "spam.example")
}

func (s *site) try() {
	s.follow(`nav a[href="/try"]`).inspect("try-empty")
	s.fill("[name=client]", "203.0.113.9", "[name=sender]", "offers@deals.example", "[name=recipients]", "bob@example.org, kim@partner.example")
	saved := s.lab.WriteFile("saved.eml", lab.Message("Half price"))
	s.do(chromedp.SetUploadFiles(s.find("[name=message]"), []string{saved})).follow("#try")
	s.shows("uploaded message", "The rule offers decides", "sender.domain = deals.example", "bob+Junk@example.org", "530 5.7.0").inspect("try")
}

func (s *site) usersComeAndGo() {
	add := s.lab.Command(lab.Binary(s.t, lab.Serve), "console", "user", "add", "ian", "--domain", "example.org", "--config", s.postern.Config)
	add.Stdin = strings.NewReader("\ufeff" + consoletest.Password + "\r\n")
	s.must(add.Run())
	s.open("/").logIn("ian").shows("Lunch", "You see example.org").lacks(consoletest.Secret).lacks("Try")

	// Nothing needs the script, once the zone is known or UTC will do.
	emulate(s.browser, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	s.follow(`nav a[href="/accounts"]`).press("Unlock dan@example.org").shows("dan@example.org is unlocked.")
	s.logged("unlock", "ian")

	s.postern.Run(s.t, "console", "user", "remove", "ian")
	s.follow(`nav a[href="/overview"]`).shows("Log in").lacks("Busiest")
}
