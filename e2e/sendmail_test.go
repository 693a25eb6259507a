package e2e_test

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// contrib/sendmail turns sendmail's own relay check off, so these stories show
// that the milter alone keeps it closed.

func startGuardedSendmail(l *lab.Lab, policy string) (*lab.Postern, *lab.MTA, *lab.Sink) {
	postern, inbox := l.Postern(policy+lab.MilterdAlone).Start(lab.Milterd), l.Sink()
	return postern, l.Sendmail(lab.SendmailConfig{Postern: postern, NextHop: inbox.Addr}), inbox
}

func TestSendmailGivesEveryRowOfTheGate(t *testing.T) {
	eachGatePolicy(t, func(t *testing.T, l *lab.Lab, policy string, cases []gateCase) {
		_, mx, inbox := startGuardedSendmail(l, policy)
		tellGateCases(t, mx, inbox, cases)
	})
}

func TestSendmailRelaysNoOddAddress(t *testing.T) {
	_, mx, _ := startGuardedSendmail(lab.New(t), officePolicy)
	syntaxErrors := map[string]string{
		"x@other.example@example.org":    "553 5.1.3", // sendmail's own
		"x@other.example@":               "553 5.1.2", // sendmail's own
		"x@other.example(y@example.org)": "501 5.1.3", // milterd's
	}
	for i, odd := range oddOutsideAddresses { // a client each: sendmail slows one that it keeps refusing
		want := cmp.Or(syntaxErrors[odd], "530 5.7.0 Authentication required")
		lab.Dial(t, fmt.Sprint("127.0.9.", i+1), mx.Addr).Try(outsideSender, odd).Expect(want)
	}
}

func TestSendmailRelaysForNoOneWhileMilterdIsDown(t *testing.T) {
	postern, mx, inbox := startGuardedSendmail(lab.New(t), officePolicy)
	idle := lab.Dial(t, strangerIP, mx.Addr)
	busy := lab.Dial(t, strangerIP, mx.Addr)
	busy.Mail(outsideSender).Expect("250")
	busy.Rcpt("bob@example.org").Expect("250")

	postern.Daemon(lab.Milterd).Kill()
	for range 2 { // a client that insists gets no further
		busy.Rcpt(outsideRecipient).Expect("4")
		idle.Try(outsideSender, outsideRecipient).Expect("4")
		idle.Hello("again.example")
	}
	busy.Data(lab.Message("unjudged")).Expect("4")
	lab.Dial(t, strangerIP, mx.Addr).Try(outsideSender, outsideRecipient).Expect("4")
	lab.Dial(t, "127.0.0.1", mx.Addr).Try(outsideSender, outsideRecipient).Expect("4")

	postern.Start(lab.Milterd)
	lab.Dial(t, strangerIP, mx.Addr).Try(outsideSender, outsideRecipient).Expect("530 5.7.0")
	mx.WaitIdle(t)
	inbox.Expect(t, "unjudged")
}

func TestSendmailTellsMilterdWhoTheClientIs(t *testing.T) {
	l := lab.New(t, "7.0.0.127.in-addr.arpa PTR pc.example.net.", "pc.example.net A 127.0.0.7")
	postern, mx, _ := startGuardedSendmail(l, officePolicy)
	lab.Dial(t, "127.0.0.7", mx.Addr).StartTLS().LogIn().Try(lab.Login, outsideRecipient).Expect("250")

	d := postern.Daemon(lab.Milterd).WaitDecision(t, outsideRecipient)
	if d.ClientName != "pc.example.net" || d.Login != lab.Login || !d.TLS || d.Port != 25 || d.QueueID == "" {
		t.Errorf("logged %+v, want the client's name, the login, TLS, the port and a queue id", d)
	}
}

func TestSendmailCannotBeBuiltWithoutTheMilter(t *testing.T) {
	l := lab.New(t)
	mc := "include(`/usr/share/sendmail/cf/m4/cf.m4')OSTYPE(`linux')\n" + lab.Contrib(t, "sendmail/postern.m4") +
		"define(`confINPUT_MAIL_FILTERS', `opendkim')\nMAILER(`local')MAILER(`smtp')\n"
	output, err := l.Command("m4", l.WriteFile("sendmail.mc", mc)).CombinedOutput()
	if err == nil || !strings.Contains(string(output), "does not name postern") {
		t.Errorf("m4 ended with %v, want it to stop and name the missing milter", err)
	}
}
