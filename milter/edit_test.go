package milter

import (
	"strings"
	"testing"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/testkit/miltertest"
)

const editing = `
[message]
junk_to = "{local}+Junk@{domain}"

[[rule]]
recipient = "void@example.org"
action = "discard"

[[rule]]
when = 'recipient.local == "Loud"'
action = "discard"

[[rule]]
recipient = "junk@example.org"
action = "junk"

[[rule]]
action = "replace_recipient"
with = { "team@example.org" = ["ann@example.org", "bob@example.org"], "old@example.org" = "team@example.org", "both@example.org" = ["both@example.org", "ann@example.org"] }

[[rule]]
sender = "rewrite@example.net"
action = "replace_sender"
with = "new@example.net"

[[rule]]
name = "suspect"
when = 'header("Subject") == "hold"'
action = "hold"

[[rule]]
when = 'header("Subject") == "reject"'
action = "reject"
reply = "554 5.7.1 100% unwanted"

[[rule]]
when = 'header("Subject") == "mark"'
action = "header"
header = "X-Mark: yes"

[[rule]]
action = "remove_header"
header = "X-Secret"
`

func TestRecipientEdits(t *testing.T) {
	r := serve(t, editing)
	mta := r.connect(stranger)
	for name, c := range map[string]struct{ to, edits []string }{
		"none":             {[]string{"ann"}, nil},
		"one discarded":    {[]string{"void", "ann"}, []string{"remove <void@example.org>"}},
		"junk":             {[]string{"ann", "junk"}, []string{"remove <junk@example.org>", "add <junk+Junk@example.org>"}},
		"repeated":         {[]string{"void", "ann", "void"}, []string{"remove <void@example.org>"}},
		"spelt two ways":   {[]string{"void", `"void"`, "ann"}, []string{"remove <void@example.org>", `remove <"void"@example.org>`}},
		"with a route":     {[]string{"@relay.example:void", "ann"}, []string{"remove <@relay.example:void@example.org>", "remove <void@example.org>"}},
		"an alias":         {[]string{"team"}, []string{"remove <team@example.org>", "add <ann@example.org>", "add <bob@example.org>"}},
		"a member as well": {[]string{"team", "ann"}, []string{"remove <team@example.org>", "add <bob@example.org>"}},
		"alias of itself":  {[]string{"both"}, []string{"add <ann@example.org>"}},
		"another's target": {[]string{"team", "old"}, []string{"remove <old@example.org>", "add <ann@example.org>", "add <bob@example.org>"}},
		"differ in case":   {[]string{"Loud", "loud"}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			var to []string
			for _, local := range c.to {
				to = append(to, local+"@example.org")
			}
			result := must(mta.Send(letter, sender, to...))
			for _, reply := range append(result.RcptReplies, result.Reply) {
				wantReply(t, reply, accepted)
			}
			wantList(t, "edits", result.Edits, c.edits...)
		})
	}
	r.wantLog()
}

func TestWholeMessageOutcomes(t *testing.T) {
	mta := serve(t, editing).connect(stranger)
	if result := must(mta.Send(letter, sender, "void@example.org")); !result.Discarded || result.Edits != nil {
		t.Errorf("with no recipient left: %+v", result)
	}
	wantList(t, "edits", must(mta.Send("Subject: hold\n\n", sender, "ann@example.org")).Edits, "hold Held by policy: suspect")
	wantList(t, "edits", must(mta.Send(letter, "rewrite@example.net", "ann@example.org")).Edits, "sender <new@example.net>")

	result := must(mta.Send("Subject: reject\nX-Secret: 1\n\n", sender, "team@example.org"))
	wantReply(t, result.Reply, "554 5.7.1 100% unwanted")
	wantList(t, "edits", result.Edits)
}

func TestANewRecipientKeepsTheDSNParameters(t *testing.T) {
	r := serve(t, editing)
	plain := miltertest.Everything()
	plain.Actions &^= gomilter.OptAddRcptWithArgs
	for offer, want := range map[miltertest.Terms]string{
		miltertest.Everything(): "add <junk+Junk@example.org> notify=never ORCPT=rfc822;x@example.com",
		plain:                   "add <junk+Junk@example.org>",
	} {
		mta := r.connectOver(r.dial(), offer, stranger)
		must(mta.Mail(sender))
		must(mta.Rcpt("junk@example.org", "notify=never", "OTHER=1", "ORCPT=rfc822;x@example.com"))
		wantList(t, "edits", must(mta.Data(letter)).Edits, "remove <junk@example.org>", want, "insert X-Spam-Flag")
	}
}

func TestWhoIsToHearOfAFailure(t *testing.T) {
	for parameters, silent := range map[string]bool{
		"": false, "NOTIFY=FAILURE": false, "notify=delay,failure": false, "ORCPT=rfc822;NOTIFY+3DNEVER": false,
		"NOTIFY=NEVER": true, "ORCPT=rfc822;failure@example.org Notify=Success,Delay": true,
	} {
		if got := newRecipient("a@example.org", parameters).silent; got != silent {
			t.Errorf("%q: silent is %v", parameters, got)
		}
	}
}

func TestForgedResultsGoLastFirstAndOursIsOnTop(t *testing.T) {
	r := serve(t, strings.Replace(editing, "[message]", "[message]\nauthentication_results = true", 1))
	result := must(r.connect(stranger).Send(`Authentication-Results: mx.example.org; spf=pass
X-Secret: 1
authentication-results: MX.example.org; dkim=pass
Authentication-Results: other.example; spf=fail
Subject: mark
Authentication-Results: mx.example.org; dmarc=pass

`, sender, "ann@example.org"))
	wantList(t, "edits", result.Edits, "delete Authentication-Results 4", "delete authentication-results 2",
		"delete X-Secret 1", "delete Authentication-Results 1", "insert X-Mark", "insert Authentication-Results")
	var starts []string
	for _, field := range result.Header {
		start, _, _ := strings.Cut(field.Value, ";")
		starts = append(starts, field.Name+":"+start)
	}
	wantList(t, "header", starts, "Authentication-Results: mx.example.org", "X-Mark: yes",
		"Authentication-Results: other.example", "Subject: mark")
}

func TestAnActionThatWasNotGrantedDefers(t *testing.T) {
	for name, c := range map[string]struct {
		lacks          gomilter.OptAction
		text, from, to string
	}{
		"changing the recipients": {gomilter.OptAddRcpt | gomilter.OptAddRcptWithArgs, letter, sender, "junk@example.org"},
		"the recipients":          {gomilter.OptRemoveRcpt, letter, sender, "junk@example.org"},
		"changing the sender":     {gomilter.OptChangeFrom, letter, "rewrite@example.net", "junk@example.org"},
		"removing a header":       {gomilter.OptChangeHeader, "X-Secret: 1\n\n", sender, "junk@example.org"},
		"adding a header":         {gomilter.OptAddHeader, "Subject: mark\n\n", sender, "junk@example.org"},
		"holding it":              {gomilter.OptQuarantine, "Subject: hold\n\n", sender, "junk@example.org"},
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, editing)
			offer := miltertest.Everything()
			offer.Actions &^= c.lacks
			mta := r.connectOver(r.dial(), offer, stranger)
			result := must(mta.Send(c.text, c.from, c.to))
			wantReply(t, result.Reply, "451 4.3.0")
			wantList(t, "edits", result.Edits)
			wantReply(t, must(mta.Send(letter, sender, "ann@example.org")).Reply, accepted)
			r.wantLog(name + ": milter: modification not allowed")
		})
	}
}

func TestAnMTAOfProtocolVersion2(t *testing.T) {
	r := serve(t, editing)
	mta := r.connectOver(r.dial(), miltertest.Terms{Version: 2, Actions: 0x3f, Protocol: 0x7f}, stranger)
	result := must(mta.Send("Subject: mark\n\nHello.\n", sender, "junk@example.org"))
	wantList(t, "recipients", result.Recipients, "junk+Junk@example.org")
	if want := (message.Field{Name: "X-Mark", Value: " yes"}); result.Header[0] != want {
		t.Errorf("the first field is %q, want %q", result.Header[0], want)
	}
	r.wantLog()
}

func TestFieldsGetTheirSMTPBytesBack(t *testing.T) {
	exact, trimming := terms{protocol: gomilter.OptHeaderLeadingSpace}, terms{}
	for _, c := range []struct {
		terms       terms
		given, want string
	}{
		{exact, "tight", "tight"},
		{exact, "  a\n\tb\r\n c ", "  a\r\n\tb\r\n c "},
		{exact, "\n a", "\r\n a"},
		{trimming, "a\n b", " a\r\n b"},
	} {
		if got := c.terms.fieldFromMTA("Subject", c.given).Value; got != c.want {
			t.Errorf("%q became %q, want %q", c.given, got, c.want)
		}
	}
}
