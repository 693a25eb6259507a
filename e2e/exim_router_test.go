package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// Debian's routers have same_domain_copy_routing.

func TestEximCopiesNoRoutePastAVerdict(t *testing.T) {
	s := startEximSite(lab.New(t), `rule = [
  { recipient = "void@other.example", action = "discard" },
  { action = "replace_recipient", with = { "team@other.example" = ["a@other.example", "d@other.example"] } },
]`, lab.WiredEximConfig{})
	lab.Dial(t, eximTrusted, s.mx.Addr).Send(lab.Message("copied"), eximSender,
		"a@other.example", "void@other.example", "team@other.example", "c@other.example").Expect("250")
	s.expectDelivered(t, "copied", "a@other.example", "c@other.example", "d@other.example")
}

func TestEximCopiesNoRoutePastDeliverTo(t *testing.T) {
	s := newRoutedSite(t, `
[[destination]]
match      = "routed@other.example"
deliver_to = "smtp:[{branch}]"

[[destination]]
match = "team@example.org"
rule  = [{ action = "replace_recipient", with = ["a@other.example", "routed@other.example", "c@other.example"] }]
`)
	s.mx = s.WiredExim(lab.WiredEximConfig{
		Postern: s.postern, NextHop: s.outside.Addr, Main: offerDSN, Transports: lab.Contrib(t, "exim/outbound.transport"),
		Routers: lab.Contrib(t, "exim/routing.router") + "gone:\n  driver = redirect\n  local_parts = gone\n  no_verify\n  allow_fail\n  data = :fail: Gone\n",
	})
	c := lab.Dial(t, routedInsider, s.mx.Addr)
	c.Send(lab.Message("named"), "ann@example.org", "a@other.example", "routed@other.example", "c@other.example").Expect("250")
	s.expect(t, "named", "", "routed@other.example", "a@other.example c@other.example")
	c.Send(lab.Message("alias"), "ann@example.org", "team@example.org").Expect("250")
	s.expect(t, "alias", "", "routed@other.example", "a@other.example c@other.example")

	c.Mail("ann@example.org").Expect("250")
	c.Command("RCPT TO:<gone@third.example> NOTIFY=NEVER").Expect("250")
	c.Rcpt("a@other.example").Expect("250")
	c.Data(lab.Message("quiet")).Expect("250")
	s.expect(t, "quiet", "", "", "a@other.example")
	if bounces := s.mailboxes.Deliveries(); len(bounces) > 0 {
		t.Errorf("NOTIFY=NEVER was lost: %+v", bounces)
	}
}

func TestEximWithoutItsRouterDefersWhatNeedsIt(t *testing.T) {
	s := startEximSite(lab.New(t), `rule = [
  { recipient = "void@example.org", action = "discard" },
  { sender = "old@example.net", action = "replace_sender", with = "new@example.net" },
]`, lab.WiredEximConfig{WithoutRouter: true})
	c := s.dial(t)
	c.Send(lab.Message("void"), eximSender, "void@example.org").Expect("451 4.3.5")
	c.Send(lab.Message("old"), "old@example.net", "a@example.org").Expect("451 4.3.5")
	c.Send(lab.Message("plain"), eximSender, "a@example.org").Expect("250")
	s.expectDelivered(t, "plain", "a@example.org")
	if log := s.mx.Log(); !strings.Contains(log, "needs postern.router") {
		t.Errorf("Exim's log does not name the file:\n%s", log)
	}
}
