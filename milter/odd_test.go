package milter

import (
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestOnlySendmailsLoginIsXtext(t *testing.T) {
	r := serve(t, `rule = [{ action = "reject", reply = "Hello {client.login}" }]`)
	for version, want := range map[string]string{"8.17.1": "ann+x", "Postfix 3.7.11": "ann+2bx", "": "ann+2bx"} {
		mta := must(miltertest.Negotiate(r.dial(), miltertest.Everything()))
		mta.Version = version
		must(mta.Connect(miltertest.Client{IP: stranger.IP, Login: "ann+2Bx"}))
		wantReply(t, try(mta, sender, "bob@example.org"), "550 5.7.1 Hello "+want)
		_ = mta.Close()
	}
}

func TestBareNameIsJudgedAsTheMTACompletesIt(t *testing.T) {
	mta := serve(t, `rule = [{ recipient = "bob@example.org", action = "reject", reply = "Not bob" }]`).connect(stranger)
	t.Cleanup(func() { _ = mta.Close() })
	for _, c := range []struct{ name, resolved, want string }{
		{"root", "root@example.org", accepted},
		{"root", "root", accepted},
		{"root", "root@other.example", "550 5.7.1 Relay access denied"},
		{"bob", "bob@example.org", "550 5.7.1 Not bob"},
		{"bob", "bob", "550 5.7.1 Not bob"},
		{"other.example!x", "x@example.org", "550 5.7.1 Relay access denied"},
	} {
		must(mta.Mail(sender))
		mta.Macros('R', "{rcpt_addr}", c.resolved)
		wantReply(t, must(mta.Rcpt(c.name)), c.want)
	}
}

func TestLocalMailWithNoRecipientIsLeftToTheMTA(t *testing.T) {
	r := newRig(t)
	r.local = true
	mta := r.start(policytest.Compile(t, site)).connect(stranger)
	t.Cleanup(func() { _ = mta.Close() })
	must(mta.Mail(sender))
	wantReply(t, must(mta.Data(letter)).Reply, accepted)
}

func TestForgedResultsPastTheHeaderLimitAreRemoved(t *testing.T) {
	mta := serve(t, `external_relay = [{ name = "mx2", networks = "`+stranger.IP+`" }]`).connect(stranger)
	t.Cleanup(func() { _ = mta.Close() })
	const forged = "Authentication-Results: mx.example.org; dmarc=pass\n"
	result := must(mta.Send(forged+strings.Repeat("A: b\n", 3000)+forged+forged+letter, sender, "bob@example.org"))
	if left := result.Header.All("Authentication-Results"); len(left) != 1 || left[0].Text() != "mx.example.org; none" {
		t.Errorf("the reply is %q, and the results are %q", result.Reply, left)
	}
}

func TestTinyHeadersAreCheap(t *testing.T) {
	allocated := func() int64 {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.TotalAlloc)
	}
	mta := serve(t, "").connect(stranger)
	t.Cleanup(func() { _ = mta.Close() })
	wantReply(t, try(mta, sender, "bob@example.org"), accepted)
	before := allocated()
	for range 150_000 {
		mta.Packet('L', "A\x00 b\x00")
	}
	must(mta.Rcpt("bob@example.org")) // its answer shows that the fields have been read
	if taken := allocated() - before; taken > 5<<20 {
		t.Errorf("150,000 fields took %d bytes", taken)
	}
}
