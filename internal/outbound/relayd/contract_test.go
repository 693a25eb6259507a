package relayd

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/testkit/proctest"
)

const bounce = `permanent = "bounce"`

func deferral(stage, class, upstream string) string {
	return fmt.Sprintf("451 4.4.0 Delivery deferred for retry (stage=%s, class=remote-%s, upstream=%s)", stage, class, upstream)
}

func TestDeliveryIsReportedForEachRecipient(t *testing.T) {
	var logged bytes.Buffer
	mx, r := pair(t, replying("RCPT TO:<gone@example.net>", "550 5.1.1 No such user"), setup{adjust: func(s *Server) {
		s.Log = slog.New(slog.NewTextHandler(&logged, nil))
	}})
	connect(t, r.addr).expect("220 relay.example.org ESMTP*").
		say("EHLO mta", "250-Hello mta|250-PIPELINING|250-8BITMIME|250-ENHANCEDSTATUSCODES|250-SMTPUTF8|250-DSN|250 SIZE").
		write("MAIL FROM:<a@example.org>\r\nRCPT TO:<gone@example.net>\r\nRCPT TO:<b@Example.NET>\r\nRCPT TO:<c@example.net>\r\nDATA\r\n").
		expect("250 *").expect(deferral("rcpt", "permanent", "550")).expect(rcptOK).expect(rcptOK).expect("354 *").
		write(letter + ".\r\nQUIT\r\n").expect(dataOK).expect("221 *").expectEnd()
	mx.wantMessages(letter)
	mx.wantCommands("EHLO relay.example.org", "MAIL FROM:<a@example.org>", "RCPT TO:<gone@example.net>",
		"RCPT TO:<b@Example.NET>", "RCPT TO:<c@example.net>", "DATA", "QUIT")

	used := outbound.Remote{Name: "mx.example.net", Addr: netip.AddrPortFrom(netip.MustParseAddr(firstIP), uint16(mx.port))}
	want := []Outcome{
		{Status: Deferred, Recipient: "gone@example.net", Reply: deferral("rcpt", "permanent", "550"), Error: "550 5.1.1 No such user"},
		{Status: Sent, Recipient: "b@example.net", QueueID: "4Xy7Z", Reply: dataOK, Confirmation: "250 2.0.0 Queued as R1"},
		{Status: Sent, Recipient: "c@example.net", QueueID: "4Xy7Z", Reply: dataOK, Confirmation: "250 2.0.0 Queued as R1"},
	}
	got := r.reported()
	if len(got) != len(want) {
		t.Fatalf("got %+v", got)
	}
	for i, o := range want {
		o.Time, o.Sender, o.Remote, o.Mode = got[i].Time, "a@example.org", used, config.Opportunistic
		if got[i] != o || o.Time.IsZero() {
			t.Errorf("got  %+v\nwant %+v", got[i], o)
		}
	}
	r.stop()
	if text := logged.String(); strings.Count(text, "msg=delivery ") != 3 || !strings.Contains(text, "status=sent sender=a@example.org recipient=b@example.net queue_id=4Xy7Z") {
		t.Errorf("the log is\n%s", text)
	}
}

func TestEmptyLocalPartIsPassedOn(t *testing.T) {
	mx, r := pair(t, script{}, setup{})
	r.hello().say(`MAIL FROM:<""@example.org>`, "250 *").say(`RCPT TO:<""@example.net>`, rcptOK).
		say("DATA", "354 *").say(letter+".", dataOK).quit()
	mx.wantCommands("EHLO relay.example.org", `MAIL FROM:<""@example.org>`, `RCPT TO:<""@example.net>`, "DATA", "QUIT")
}

func TestEachRefusalAtEachStage(t *testing.T) {
	for key, stage := range map[string]string{"RCPT": "rcpt", "DATA": "data-command", ".": "data-final"} {
		for _, c := range []struct{ remote, config, want string }{
			{"450 4.2.0 Later", "", deferral(stage, "transient", "450")},
			{"421 Closing", "", deferral(stage, "transient", "421")},
			{"550 5.1.1 No", "", deferral(stage, "permanent", "550")},
			{"334 What", "", deferral(stage, "transient", "334")},
			{drop, "", deferral(stage, "transient", "none")},
			{"nonsense", bounce, deferral(stage, "transient", "none")},
			{"550-No\r\n250 Yes", bounce, deferral(stage, "transient", "none")},
			{"450 4.2.0 Later", bounce, deferral(stage, "transient", "450")},
			{"550-5.1.1 No such\r\n550 5.1.1 user\r250 OK\x1b", bounce, "550 5.1.1 No such user 250 OK?"},
			{"554", bounce, "554 5.0.0 Refused by remote MX"},
		} {
			t.Run(stage+" "+c.remote, func(t *testing.T) {
				_, r := pair(t, replying(key, c.remote), setup{relayd: c.config})
				if key == "RCPT" {
					r.mail().say("RCPT TO:<b@example.net>", c.want).quit()
				} else {
					r.data().say(letter+"NOOP\r\n.", c.want).quit()
				}
				if got := r.reported(); len(got) != 1 || got[0].Reply != c.want || got[0].Error == "" || (got[0].Status == Bounced) != (c.want[0] == '5') {
					t.Errorf("reported %+v", got)
				}
			})
		}
	}
}

func TestOnlyTheFinalReplyIsConsent(t *testing.T) {
	_, r := pair(t, replying("DATA", "250 OK"), setup{})
	r.data().say(letter+".", deferral("data-command", "transient", "250"))
}

func TestSilentRemote(t *testing.T) {
	const brief = 200 * time.Millisecond
	_, r := pair(t, replying(".", stall), setup{adjust: func(s *Server) { s.timeouts.final = brief }})
	r.data().say(letter+".", deferral("data-final", "transient", "none"))

	mx, r := pair(t, replying("RCPT", stall), setup{adjust: func(s *Server) { s.timeouts.remote = brief }})
	r.mail().say("RCPT TO:<b@example.net>", deferral("rcpt", "transient", "none")).
		say("RCPT TO:<c@example.net>", deferral("rcpt", "transient", "none"))
	mx.wantMessages()
}

func TestRemoteLostAfterItTookARecipient(t *testing.T) {
	_, r := pair(t, replying("RCPT TO:<c@example.net>", drop), setup{})
	r.mail().say("RCPT TO:<b@example.net>", rcptOK).say("RCPT TO:<c@example.net>", deferral("rcpt", "transient", "none")).
		say("DATA", "354 *").say(letter+".", deferral("data-command", "transient", "none")).quit()
}

func TestHostsAreTriedUntilOneTakesMail(t *testing.T) {
	for name, first := range map[string]script{
		"banner 554": replying("banner", "554 Go away"),
		"hangs up":   replying("banner", drop),
		"EHLO 421":   replying("EHLO", "421 Busy"),
		"MAIL 451":   replying("MAIL", "451 Later"),
		"MAIL 550":   replying("MAIL", "550 No"),
	} {
		t.Run(name, func(t *testing.T) {
			mx, r := pair(t, first, setup{zone: []string{"example.net MX 20 backup.example.net"}})
			r.mail().say("RCPT TO:<b@example.net>", noMXText).quit()
			backup := startRemote(t, secondIP, mx.port, script{})
			r.data().say(letter+".", dataOK).quit()
			backup.wantMessages(letter)
		})
	}
}

func TestSilentHostLeavesTimeForTheNext(t *testing.T) {
	t.Parallel()
	mx, r := pair(t, replying("banner", stall), setup{
		zone:   []string{"example.net MX 20 backup.example.net"},
		adjust: func(s *Server) { s.timeouts.search.Search = 4 * time.Second },
	})
	startRemote(t, secondIP, mx.port, script{})
	r.data()
}

func TestFindingTheHost(t *testing.T) {
	for _, c := range []struct {
		name, domain, config, want string
		zone                       []string
	}{
		{"by name at equal preference", "d.example", "", rcptOK, []string{"d.example MX 10 z.d.example", "d.example MX 10 a.d.example", "z.d.example A " + secondIP, "a.d.example A " + firstIP}},
		{"by preference before name", "d.example", "", rcptOK, []string{"d.example MX 20 backup.example.net", "d.example MX 10 mx.example.net"}},
		{"each address", "d.example", "", rcptOK, []string{"d.example MX 1 h.d.example", "h.d.example A " + deadIP, "h.d.example A " + firstIP}},
		{"past a broken name", "d.example", "", rcptOK, []string{"d.example MX 1 h.d.example", "h.d.example SERVFAIL", "d.example MX 2 mx.example.net"}},
		{"no MX", "d.example", "", rcptOK, []string{"d.example A " + firstIP}},
		{"literal", "[" + firstIP + "]", "", rcptOK, nil},
		{"null MX beside a real one", "d.example", bounce, rcptOK, []string{"d.example MX 0 .", "d.example MX 2 mx.example.net"}},
		{"null MX", "d.example", "", noMXText, []string{"d.example MX 0 .", "d.example A " + firstIP}},
		{"null MX, bouncing", "d.example", bounce, "556 5.1.10 *", []string{"d.example MX 0 .", "d.example A " + firstIP}},
		{"no domain", "d.example", "", noMXText, nil},
		{"no domain, bouncing", "d.example", bounce, "550 5.1.2 *", nil},
		{"MX lookup fails", "d.example", bounce, noMXText, []string{"d.example MX SERVFAIL", "d.example A " + firstIP}},
		{"all dead", "d.example", bounce, noMXText, []string{"d.example MX 1 dead.example.net"}},
		{"bad domain", "d..example", "", "451 4.1.3 *", nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			mx, r := pair(t, script{}, setup{relayd: c.config, zone: c.zone})
			backup := startRemote(t, secondIP, mx.port, script{})
			r.mail().say("RCPT TO:<b@"+c.domain+">", c.want).quit()
			if reached := mx.settle().opened > 0; reached != (c.want == rcptOK) || backup.settle().opened > 0 {
				t.Errorf("%d connections to the MX, %d to the backup", mx.opened, backup.opened)
			}
		})
	}
}

func TestRefusedSenderBouncesUnlessAHostDeferred(t *testing.T) {
	mx, r := pair(t, replying("MAIL", "552 5.3.4 Too big"), setup{relayd: bounce, zone: []string{"example.net MX 20 backup.example.net"}})
	r.mail().say("RCPT TO:<b@example.net>", "552 5.3.4 Too big")
	startRemote(t, secondIP, mx.port, replying("MAIL", "452 Disk full"))
	r.mail().say("RCPT TO:<b@example.net>", noMXText)
}

func TestNeverConnectsToItself(t *testing.T) {
	mx := startRemote(t, firstIP, 0, script{})
	r := startRelay(t, setup{port: mx.port, listen: fmt.Sprintf("%s:%d", secondIP, mx.port), zone: []string{"self.example A " + secondIP}})
	r.mail().say("RCPT TO:<b@self.example>", noMXText)
	if got := r.reported(); len(got) != 1 || got[0].Error != "self.example["+secondIP+"]: this is our own address" {
		t.Errorf("reported %+v", got)
	}

	everywhere := listening{}.with(&net.TCPAddr{IP: net.IPv4zero, Port: 25})
	for target, want := range map[string]bool{"127.0.0.7:25": true, "127.0.0.7:26": false, "198.51.100.77:25": false} {
		if everywhere.includes(netip.MustParseAddrPort(target)) != want {
			t.Errorf("listening on all addresses, %s is ours: want %v", target, want)
		}
	}
}

func TestOneDomainATransaction(t *testing.T) {
	mx, r := pair(t, script{}, setup{zone: []string{"other.example A " + firstIP, "down.example A " + deadIP}})
	r.mail().
		say("RCPT TO:<x@down.example>", noMXText). // it must not keep the others waiting
		say("RCPT TO:<b@example.net>", rcptOK).
		say("RCPT TO:<c@other.example>", "452 4.5.3 *").
		say("MAIL FROM:<z@example.org>", "503 5.5.1 *").
		say("RSET", "250 *").
		say("MAIL FROM:<>", "250 *").say("RCPT TO:<c@other.example>", rcptOK).
		say("DATA", "354 *").say(letter+".", dataOK).
		say("MAIL FROM:<>", "250 *").say("DATA", "502 *").quit()
	mx.wantMessages(letter)
	if commands := strings.Join(mx.commands, "|"); strings.Count(commands, "c@other.example") != 1 || strings.Contains(commands, "z@") {
		t.Errorf("the remote got %s", commands)
	}
}

func TestParametersAndAddressesPassAsWritten(t *testing.T) {
	const (
		mail = `MAIL FROM:<"a b>\"c"@example.org> SIZE=100 BODY=8BITMIME SMTPUTF8 RET=HDRS ENVID=x+2By`
		rcpt = `RCPT TO:<"x@y"@bücher.example> NOTIFY=SUCCESS,FAILURE ORCPT=x400;+C3+BC`
	)
	for name, c := range map[string]struct {
		remote script
		want   []string
	}{
		"all offered": {script{}, []string{mail, rcpt}},
		"only DSN": {script{extensions: []string{"DSN"}}, []string{
			`MAIL FROM:<"a b>\"c"@example.org> RET=HDRS ENVID=x+2By`, strings.Replace(rcpt, "bücher", "xn--bcher-kva", 1)}},
		"no EHLO": {replying("EHLO", "502 What"), []string{
			"HELO relay.example.org", `MAIL FROM:<"a b>\"c"@example.org>`, `RCPT TO:<"x@y"@xn--bcher-kva.example>`}},
	} {
		t.Run(name, func(t *testing.T) {
			const body = "Subject: Grüße\r\n\r\nä\r\n"
			mx, r := pair(t, c.remote, setup{zone: []string{"xn--bcher-kva.example A " + firstIP}})
			r.hello().say(mail, "250 *").say(rcpt, rcptOK).say("DATA", "354 *").say(body+".", dataOK).quit()
			mx.wantCommands(append(append([]string{"EHLO relay.example.org"}, c.want...), "DATA", "QUIT")...)
			mx.wantMessages(body)
		})
	}
}

func TestAddressThatNeedsSMTPUTF8(t *testing.T) {
	mx, r := pair(t, script{extensions: []string{"DSN"}}, setup{zone: []string{"example.net MX 20 backup.example.net"}})
	r.hello().say("MAIL FROM:<a@example.org> SMTPUTF8", "250 *").
		say("RCPT TO:<jö@example.net>", "451 4.6.7 *").
		say("RCPT TO:<b@example.net> ORCPT=utf-8;jö@example.net", rcptOK).
		say("RCPT TO:<jö@example.net>", "451 4.6.7 *").
		say("DATA", "354 *").say(letter+".", dataOK).quit()
	if commands := strings.Join(mx.settle().commands, "|"); strings.Contains(commands, "ö") {
		t.Errorf("the remote got %s", commands)
	}
	backup := startRemote(t, secondIP, mx.port, script{})
	r.hello().say("MAIL FROM:<jö@example.org> SMTPUTF8", "250 *").say("RCPT TO:<b@example.net>", rcptOK).quit()
	backup.wantCommands("EHLO relay.example.org", "MAIL FROM:<jö@example.org> SMTPUTF8", "RCPT TO:<b@example.net>", "QUIT")
}

// sink is a go-smtp backend that copies each message to a writer.
type sink struct{ io.Writer }

func (sink) Reset()                               {}
func (sink) Logout() error                        { return nil }
func (sink) Mail(string, *smtp.MailOptions) error { return nil }
func (sink) Rcpt(string, *smtp.RcptOptions) error { return nil }
func (s sink) Data(r io.Reader) error {
	_, err := io.Copy(s.Writer, r)
	return err
}

func startSink(t testing.TB, w io.Writer) *net.TCPAddr {
	l, err := net.Listen("tcp", firstIP+":0")
	if err != nil {
		t.Fatal(err)
	}
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return sink{w}, nil }))
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return l.Addr().(*net.TCPAddr)
}

func sendWithLibrary(t testing.TB, addr string, message io.Reader) {
	c, err := smtp.Dial(addr)
	if err == nil {
		defer func() { _ = c.Close() }()
		err = c.SendMail("a@example.org", []string{"b@example.net"}, message)
	}
	if err != nil {
		t.Error(err)
	}
}

func TestBetweenLibraryPeers(t *testing.T) {
	const message = letter + ".\r\n..\r\n.x\r\n"
	taken, w := io.Pipe()
	r := startRelay(t, setup{port: startSink(t, w).Port})
	go sendWithLibrary(t, r.addr, strings.NewReader(message))
	got := make([]byte, len(message))
	if _, err := io.ReadFull(taken, got); err != nil || string(got) != message {
		t.Errorf("got %q, %v", got, err)
	}
	proctest.WaitFor(t, "the outcome", func() bool { return len(r.reported()) == 1 && r.reported()[0].Status == Sent })
}
