package milter

import (
	"strings"
	"testing"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/testkit/miltertest"
)

// A login that outlived its message would let the next client relay.
func TestNoLoginPassesToTheNextMessage(t *testing.T) {
	for name, end := range map[string]func(*miltertest.MTA){
		"after its end":    func(mta *miltertest.MTA) { must(mta.Data(letter)) },
		"after an abort":   func(mta *miltertest.MTA) { mta.Packet(cmdAbort, "") },
		"without an abort": func(*miltertest.MTA) {},
		"after XCLIENT":    func(mta *miltertest.MTA) { must(mta.Connect(stranger)) },
		"for a new client": func(mta *miltertest.MTA) { mta.Packet(cmdNextClient, ""); must(mta.Connect(stranger)) },
	} {
		t.Run(name, func(t *testing.T) {
			d, user := serveLogged(t), stranger
			user.Login = "ann"
			mta := d.connect(user)
			wantReply(t, try(mta, sender, "b@example.org"), accepted)
			wantList(t, "the login", []string{d.last().Login}, "ann")
			end(mta)
			mta.Packet(cmdMail, "<eve@example.net>\x00") // with no macros before it
			wantReply(t, must(mta.Rcpt("b@example.org")), accepted)
			wantList(t, "the next message", []string{d.last().Sender, d.last().Login}, "eve@example.net", "")
		})
	}
}

func TestTheLatestMacroCounts(t *testing.T) {
	told := macros{"i\x00old\x00v\x008.17\x00j\x00mx\x00", "", "j\x00\x00", "i\x00new\x00odd\x00"}
	wantList(t, "values", []string{told.get("i"), told.get("v"), told.get("j"), told.get("odd"), told.get("new")}, "new", "8.17", "", "", "")
}

func TestEditsAsPackets(t *testing.T) {
	const all, dsn = gomilter.OptAction(0x1ff), "NOTIFY=NEVER"
	add := func(parameters string) func(mta) error {
		return func(m mta) error { return m.addRecipient("<a@b>", parameters) }
	}
	insert := func(name, value string) func(mta) error {
		return func(m mta) error { return m.insertField(name, value) }
	}
	piece := strings.Repeat("x", maxEdit)
	for name, c := range map[string]struct {
		granted gomilter.OptAction
		edit    func(mta) error
		want    string // nothing, for an error
	}{
		"a recipient":              {all, add(""), frame("+<a@b>\x00")},
		"with parameters":          {all, add(dsn), frame("2<a@b>\x00" + dsn + "\x00")},
		"which cannot be taken":    {gomilter.OptAddRcpt, add(dsn), frame("+<a@b>\x00")},
		"which must be given":      {gomilter.OptAddRcptWithArgs, add(""), frame("2<a@b>\x00\x00")},
		"a reason of many lines":   {all, func(m mta) error { return m.quarantine("a\r\nb\rc\nd\x00e") }, frame("qa b c d e\x00")},
		"a folded field":           {all, insert("X", "a\r\n b\r c\x00d"), frame("i\x00\x00\x00\x00X\x00a\n b\n c d\x00")},
		"a removal":                {all, func(m mta) error { return m.changeField(258, "X", "") }, frame("m\x00\x00\x01\x02X\x00\x00")},
		"a field with no name":     {all, insert("", "a"), ""},
		"a name with a colon":      {all, insert("X:", "a"), ""},
		"a name with a line break": {all, insert("X\nY", "a"), ""},
		"too long a field":         {all, insert("X", piece), ""},
		"a body":                   {all, func(m mta) error { return m.replaceBody(strings.NewReader(piece + "y")) }, frame("b"+piece) + frame("by")},
		"a body without leave":     {0, func(m mta) error { return m.replaceBody(strings.NewReader("y")) }, ""},
	} {
		m := mta{&link{}, terms{actions: c.granted}}
		err := c.edit(m)
		if got := string(m.link.out); got != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%s: sent %.60q, want %.60q (%v)", name, got, c.want, err)
		}
	}
}
