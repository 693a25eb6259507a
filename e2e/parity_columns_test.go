package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// column is one way to reach Postern, as in the table of docs/mtas.md.
type column string

const (
	viaPostfix  column = "Postfix with both doors"
	viaPolicyd  column = "Postfix with policyd alone"
	viaExim     column = "Exim"
	viaPRDR     column = "Exim with PRDR"
	viaSendmail column = "sendmail"
)

var (
	threeMTAs  = []column{viaPostfix, viaExim, viaSendmail}
	allColumns = []column{viaPostfix, viaPolicyd, viaExim, viaPRDR, viaSendmail}
)

// eachColumn tells a story through each of columns, side by side.
func eachColumn(t *testing.T, columns []column, story func(*testing.T, column)) {
	t.Parallel()
	for _, via := range columns {
		t.Run(string(via), func(t *testing.T) { story(t, via) })
	}
}

// doors ends a policy. It is the same text for all but Postfix with policyd alone.
func (via column) doors() string {
	if via == viaPolicyd {
		return lab.PolicydAlone
	}
	return lab.BothDoors
}

// explainDoor is the column's name for "postern explain --door".
func (via column) explainDoor() string {
	return map[column]string{viaPostfix: "postfix", viaPolicyd: "postfix", viaExim: "exim", viaPRDR: "exim-prdr", viaSendmail: "milter"}[via]
}

// mailSite is an MTA that asks Postern, and a sink for all that it sends.
type mailSite struct {
	*lab.Lab
	via     column
	postern *lab.Postern
	mx      *lab.MTA
	inbox   *lab.Sink
}

// postmasterAlias stands in for the aliases file that the lab's sendmail lacks.
const postmasterAlias = "LOCAL_RULE_0\nRpostmaster\t$: postmaster < @ example.org >\ndivert(0)dnl"

// start runs policy, in which INBOX stands for the sink's address.
func (via column) start(l *lab.Lab, policy string) mailSite {
	s := mailSite{Lab: l, via: via, inbox: l.Sink()}
	s.postern = l.Postern(s.complete(policy)).Start(lab.Serve)
	switch via {
	case viaPostfix, viaPolicyd:
		second := map[column]string{viaPostfix: "milter.cf", viaPolicyd: "policy-alone.cf"}[via]
		s.mx = l.Postfix(lab.PostfixConfig{
			Postern: s.postern, NextHop: s.inbox.Addr,
			Wiring: []string{"policy.cf", second, "master-proxy.cf"},
		})
	case viaExim, viaPRDR:
		s.mx = l.WiredExim(lab.WiredEximConfig{Postern: s.postern, NextHop: s.inbox.Addr})
	case viaSendmail:
		s.mx = l.Sendmail(lab.SendmailConfig{Postern: s.postern, NextHop: s.inbox.Addr, Settings: postmasterAlias, Access: lab.FrequentClients})
	}
	return s
}

func (s mailSite) complete(policy string) string {
	return strings.ReplaceAll(policy, "INBOX", s.inbox.Addr) + s.via.doors()
}
