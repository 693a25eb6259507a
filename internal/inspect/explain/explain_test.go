package explain_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
)

const local = "local_domains = \"example.org\"\n"

// mail is a stranger's, to local parts at example.org.
func mail(t *testing.T, kind door.Kind, text string, to ...string) explain.Case {
	c := explain.Case{Door: kind, Peer: door.Peer{IP: netip.MustParseAddr("203.0.113.9")}, Sender: address.Parse("s@example.net")}
	for _, name := range to {
		c.Recipients = append(c.Recipients, address.Address{Local: name, Domain: "example.org"})
	}
	if text != "" {
		var err error
		if c.Message, err = message.Read(strings.NewReader(text)); err != nil {
			t.Fatal(err)
		}
	}
	return c
}

func wantVerdicts(t *testing.T, r *explain.Result, want string) {
	t.Helper()
	var got []string
	for _, rcpt := range r.Recipients {
		got = append(got, fmt.Sprintf("%s %s/%s/%d", rcpt.Recipient.Local, rcpt.Action, rcpt.Stage, rcpt.Transaction))
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("got  %s\nwant %s", strings.Join(got, ", "), want)
	}
}

func TestEachDoorSeesWhatItWould(t *testing.T) {
	const rules = local + `rule = [
  { recipient = "header@", when = 'header("Subject") == "x"', action = "reject" },
  { recipient = "size@", when = 'message.size > 10', action = "hold" },
  { recipient = "never@", action = "reject" },
]
`
	const asMilter = "a accept/message/1, header reject/message/2, size hold/message/3, never reject/rcpt/1"
	for _, c := range []struct {
		door       door.Kind
		more, want string
	}{
		{door.Milter, "", asMilter},
		{door.Exim, "", asMilter},
		{door.Postfix, "[milterd]", asMilter},
		{door.Postfix, "", "a accept/message/1, header accept/message/1, size hold/message/2, never reject/rcpt/1"},
		{door.EximPRDR, "", "a accept/message/1, header reject/message/1, size hold/message/2, never reject/rcpt/1"},
		{door.LocalMilter, "", "a hold/message/1, header hold/message/1, size hold/message/1, never hold/message/1"},
	} {
		sent := mail(t, c.door, "Subject: x\n\nbody\n", "a", "header", "size", "never", "a")
		wantVerdicts(t, explain.Play(t.Context(), policytest.Load(t, rules+c.more), sent), c.want)
	}
}

func TestWithoutTheMessageNoVerdictIsInvented(t *testing.T) {
	s := policytest.Load(t, local+`message.junk_to = "{local}+Junk@{domain}"
rule = [
  { name = "no subject", recipient = "b@", when = 'header("Subject") == ""', action = "reject" },
  { recipient = "a@", action = "junk" },
]`)
	r := explain.Play(t.Context(), s, mail(t, door.Milter, "", "a", "b"))
	wantVerdicts(t, r, "a junk/message/1, b undecided/rcpt/2")
	if a, b := r.Recipients[0], r.Recipients[1]; fmt.Sprint(a.To, b.Waiting()) != "[a+Junk@example.org] [no subject]" {
		t.Errorf("a goes to %v, and b waits for %v", a.To, b.Waiting())
	}
}

func TestEximVerifiesSignaturesAndCutsHeaders(t *testing.T) {
	key, err := dkim.GenerateKey(dkim.Ed25519, 0)
	if err != nil {
		t.Fatal(err)
	}
	signer, err := dkim.NewSigner("example.net", "s", key)
	if err != nil {
		t.Fatal(err)
	}
	s := policytest.Load(t, local+`rule = [
  { when = '"example.net" in dkim.domains', action = "hold" },
  { when = 'header("Subject") == "x"', action = "reject" },
]`, signer.ZoneLine())
	signed := mail(t, door.Exim, "From: s@example.net\n\nbody\n", "a")
	fields, err := dkim.Sign(signed.Message, []dkim.Signer{signer}, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	signed.Message.Header = append(fields, signed.Message.Header...)
	wantVerdicts(t, explain.Play(t.Context(), s, signed), "a hold/message/1")

	long := strings.Repeat("X-Filler: "+strings.Repeat("x", 90)+"\n", 700) + "Subject: x\n"
	wantVerdicts(t, explain.Play(t.Context(), s, mail(t, door.Exim, long, "a")), "a reject/message/1")
	wantVerdicts(t, explain.Play(t.Context(), s, mail(t, door.Milter, long, "a")), "a reject/message/1")
}

func TestCountsAddUpAndAreNotKept(t *testing.T) {
	s := policytest.Load(t, local+`rule = [
  { name = "three", action = "limit", limit = { by = [], max = 3, per = "1h", unit = "recipients" } },
  { recipient = "never@", action = "reject" },
]`)
	counter := state.Counter{Rule: "three", Value: "all"}
	if _, err := s.Store.Take(t.Context(), time.Now(), counter, state.Limit{Max: 3, Per: time.Hour}, 1); err != nil {
		t.Fatal(err)
	}
	player := explain.NewPlayer(s, explain.World{})
	for range 2 {
		r := player.Play(t.Context(), mail(t, door.Milter, "", "a", "never", "b", "c"))
		wantVerdicts(t, r, "a accept/message/1, never reject/rcpt/1, b accept/message/1, c defer/rcpt/1")
		if reason := r.Recipients[3].Reason; reason != "all has used 3 of 3 recipients in 1h" {
			t.Error(reason)
		}
	}
	if count, _, err := s.Store.Show(t.Context(), time.Now(), counter); err != nil || count.Used != 1 {
		t.Errorf("the store has %d: %v", count.Used, err)
	}
}

func TestNothingOutsideIsChanged(t *testing.T) {
	redis := redistest.Start(t)
	s := policytest.Load(t, local+fmt.Sprintf(`redis.url = %q
check.old = { type = "policy", server = "inet:%s" }
rule = [
  { action = "list_add", list_add = { list = "redis:trapped", value = "client.ip" } },
  { when = "check.old.hit || client.connections != 1", action = "reject" },
  { action = "greylist" },
]`, redis.URL(), proctest.FreeAddr(t)))
	for range 2 {
		r := explain.Play(t.Context(), s, mail(t, door.Milter, "", "a"))
		if reason := r.Recipients[0].Reason; !strings.HasPrefix(reason, "first attempt") {
			t.Error(reason)
		}
		if len(r.Notes) != 1 || !strings.HasPrefix(r.Notes[0], "check old was not asked") {
			t.Error(r.Notes)
		}
	}
	if keys, err := redis.Client().DBSize(t.Context()).Result(); err != nil || keys != 0 {
		t.Errorf("Redis has %d keys: %v", keys, err)
	}
}

func TestTextFromMailCannotDriveATerminal(t *testing.T) {
	const evil = "\x1b[2J\u009b\u202e\x7f\r\U000e0001"
	s := policytest.Load(t, local+`rule = [{ when = 'header("Subject") != client.helo + sender.local', action = "log" }]`)
	c := mail(t, door.Milter, "Subject: =?utf-8?q?=1B[2J=07?=\n", "a"+evil)
	c.Peer.Helo, c.Peer.Name, c.Peer.Login, c.Sender.Local = evil, evil, evil, evil
	r := explain.Play(t.Context(), s, c)

	var text, document strings.Builder
	if err := r.WriteText(&text); err != nil {
		t.Fatal(err)
	}
	if err := r.WriteJSON(&document); err != nil {
		t.Fatal(err)
	}
	if out := text.String() + document.String(); slices.ContainsFunc([]rune(out), func(c rune) bool { return c != '\n' && unicode.In(c, unicode.Cc, unicode.Bidi_Control) }) {
		t.Errorf("%q", out)
	}
	var read explain.Document
	if err := json.Unmarshal([]byte(document.String()), &read); err != nil || read.Recipients[0].Address != "a"+evil+"@example.org" {
		t.Errorf("JSON does not keep the address: %v\n%s", err, &document)
	}
}

func TestTheMilterRefusesAnAmbiguousPath(t *testing.T) {
	s := policytest.Load(t, local+"[milterd]")
	for _, c := range []struct {
		door                    door.Kind
		sender, recipient, want string
	}{
		{door.Milter, "s@example.net", "<,a@example.org>", "501 5.1.3"},
		{door.Postfix, "s@example.net", "a b@example.org", "501 5.1.3"},
		{door.Milter, ";s@example.net", "a@example.org", "501 5.1.7"},
		{door.Milter, "<>", "A. Name <a@example.org>", "250"},
		{door.Milter, "", `"a b"@example.org`, "250"},
		{door.LocalMilter, ";s@example.net", "a@example.org", "250"},
	} {
		sent := mail(t, c.door, "")
		sent.SetSender(c.sender)
		if err := sent.AddRecipient(c.recipient); err != nil {
			t.Fatal(err)
		}
		if got := explain.Play(t.Context(), s, sent).Recipients[0].Told(); !strings.HasPrefix(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
