package checks

import (
	"fmt"
	"strings"
	"testing"

	"github.com/d--j/go-milter"

	"github.com/postern/postern/check"
)

// obliging is a milter that gives the answer that a sender or a recipient names.
type obliging struct {
	milter.NoOpMilter
	seen string
}

func oblige(wish string) (*milter.Response, error) {
	switch wish {
	case "reject":
		return milter.RejectWithCodeAndReason(554, "5.7.1 No,\nthank you")
	case "later":
		return milter.RejectWithCodeAndReason(450, "4.7.1 Later")
	case "fault":
		return milter.RespTempFail, nil
	case "accept":
		return milter.RespAccept, nil
	case "discard":
		return milter.RespDiscard, nil
	}
	return milter.RespContinue, nil
}

func (o *obliging) Connect(host, family string, _ uint16, addr string, _ milter.Modifier) (*milter.Response, error) {
	o.seen = fmt.Sprint(host, " ", family, " ", addr)
	return milter.RespContinue, nil
}

func (o *obliging) MailFrom(from, _ string, _ milter.Modifier) (*milter.Response, error) {
	return oblige(from)
}

func (o *obliging) RcptTo(to, _ string, _ milter.Modifier) (*milter.Response, error) {
	return oblige(to)
}

func (o *obliging) Header(name, value string, _ milter.Modifier) (*milter.Response, error) {
	if name == "To" {
		o.seen += " to=" + value
	}
	return milter.RespContinue, nil
}

func (o *obliging) EndOfMessage(m milter.Modifier) (*milter.Response, error) {
	if m.Get(milter.MacroMailAddr) == "hold" {
		return milter.RespAccept, m.Quarantine("suspect")
	}
	return milter.RespAccept, m.AddHeader("X-Seen", o.seen+" "+m.Get(milter.MacroQueueId)+" "+m.Get(milter.MacroDaemonName))
}

func TestMilterVerdicts(t *testing.T) {
	listener := listen(t)
	server := milter.NewServer(milter.WithMilter(func() milter.Milter { return &obliging{} }),
		milter.WithActions(milter.OptAddHeader|milter.OptQuarantine))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	c := configure(t, Deps{}, at("milter", listener.Addr().String())+"macros = { daemon_name = 'IN' }")
	envelope := func(sender, recipients string) *check.Mail {
		mail := newMail("hello")
		mail.Sender, mail.Recipients = sender, strings.Fields(recipients)
		return mail
	}
	seen := []check.Field{{Name: "X-Seen", Value: " out.example.org tcp4 203.0.113.9 to=bob@example.net 4F2A IN"}}

	expect(t, c, envelope("a", "b"), check.Result{Action: "continue", Header: seen})
	expect(t, c, envelope("accept", "reject"), check.Result{Action: "continue"})
	expect(t, c, envelope("reject", "b"), check.Result{Hit: true, Action: "reject", Text: "No, thank you"})
	expect(t, c, envelope("discard", "b"), check.Result{Hit: true, Action: "discard"})
	expect(t, c, envelope("hold", "b"), check.Result{Hit: true, Action: "hold", Text: "suspect"})
	expect(t, c, envelope("a", "reject b"), check.Result{Action: "continue", Symbols: []string{"reject"}, Header: seen})
	expect(t, c, envelope("a", "reject later"), check.Result{Hit: true, Action: "defer", Text: "Later", Symbols: []string{"reject", "later"}})
	expectError(t, c, envelope("a", "b fault"), "temporary failure")
}
