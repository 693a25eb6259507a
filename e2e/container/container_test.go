package container_test

import (
	"crypto/x509"
	"io"
	"net"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

const (
	example  = checkout + "/examples/container"
	stranger = "127.0.0.9"
)

// change replaces text that must be there.
func change(t *testing.T, text, old, replacement string) string {
	t.Helper()
	expect(t, text, old)
	return strings.Replace(text, old, replacement, 1)
}

func TestContainer(t *testing.T) {
	l := lab.New(t)
	folder := build(t)
	e := newEngine(t, load(t, folder))
	policy := read(t, example+"/postern/postern.toml")
	expect(t, read(t, example+"/compose.yaml"), "gateway: "+gatewayIP, "ipv4_address: "+postfixIP, "ipv4_address: "+posternIP)

	t.Run("the build", func(t *testing.T) {
		run(t, "diff", "-r", folder, build(t))
		expectPushable(t, folder+stem+".image")
		expect(t, e.Architecture, runtime.GOARCH)
		expect(t, read(t, e.root+"/usr/share/doc/postern/licences.txt"), "Apache License", "modernc.org/sqlite")
		expect(t, run(t, "stat", "-c", "%a", e.root+"/tmp"), "1777")
		if !x509.NewCertPool().AppendCertsFromPEM([]byte(read(t, e.root+"/etc/ssl/certs/ca-certificates.crt"))) {
			t.Error("the image has no root certificate")
		}
	})

	t.Run("with no policy it does not start", func(t *testing.T) {
		postern := e.start(t)
		if postern.Wait() == nil {
			t.Error("it ended with status 0")
		}
		expect(t, postern.Output(), "--volume ./postern:/etc/postern:ro")
	})

	// Only the log and the mailbox server differ from the example.
	inbox := l.Sink()
	settings := change(t, read(t, example+"/postfix/main.cf"), "maillog_file = /dev/stdout\n", "")
	settings = change(t, settings, "[mailboxes.example.org]:25", "["+strings.Replace(inbox.Addr, ":", "]:", 1))
	mx := l.Postfix(lab.PostfixConfig{IP: postfixIP, NextHop: inbox.Addr, Settings: settings})

	// The limit needs the state volume, and the body needs /tmp.
	must(t, os.WriteFile(e.policies+"/postern.toml", []byte(policy+`
		[[rule]]
		name   = "one message"
		when   = 'sender.address == "once@example.net"'
		action = "limit"
		limit  = { by = "sender.address", max = 1, per = "1h" }

		[[rule]]
		name   = "no programs"
		when   = 'any(attachments, .extension == "exe")'
		action = "reject"`), 0o644))
	postern := e.start(t)
	postern.WaitOutput(`"msg":"ready"`)
	postern.expectHealth(t, true, "ready")
	check := func(t *testing.T, text string) string {
		t.Helper()
		must(t, os.WriteFile(e.policies+"/draft.toml", []byte(text), 0o644))
		output, _ := postern.exec("postern", "check", "--config", "/etc/postern/draft.toml")
		return output
	}

	t.Run("local mail is delivered", func(t *testing.T) {
		large := lab.Message("Large") + strings.Repeat(strings.Repeat("x", 70)+"\n", 30000)
		lab.Dial(t, stranger, mx.Addr).Send(large, "once@example.net", "ann@example.org").Expect("250")
		inbox.Wait(t, "ann@example.org")
		expect(t, check(t, policy), "ok, 2 tests passed")
	})

	t.Run("neither a stranger nor the gateway can relay", func(t *testing.T) {
		lab.Dial(t, stranger, mx.Addr).Try("a@example.net", "b@other.example").Expect("530 5.7.0")
		for _, disguise := range []string{gatewayIP, postfixIP} {
			client := lab.Dial(t, disguise, mx.Addr)
			client.Try("a@example.net", "b@other.example").Expect("451 4.3.5", "no PROXY header")
			client.Try("a@example.net", "ann@example.org").Expect("451 4.3.5", "no PROXY header")
		}
	})

	t.Run("Postern's own address may relay", func(t *testing.T) {
		lab.Dial(t, stranger, mx.Addr).XClient("ADDR="+posternIP).Try("", "b@other.example").Expect("250")
	})

	t.Run("only Postfix may ask", func(t *testing.T) {
		for source, port := range map[string]string{gatewayIP: ":10040", neighbourIP: ":10041"} {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
			conn, err := dialer.Dial("tcp", posternIP+port)
			must(t, err)
			_, _ = io.Copy(io.Discard, conn) // until Postern hangs up
			must(t, conn.Close())
		}
		postern.WaitFor("a refusal on each port", func() bool { return strings.Count(postern.Output(), "the peer is not in allow") == 2 })
	})

	t.Run("check warns of trust in the gateway", func(t *testing.T) {
		wide := change(t, policy, `networks = ["`+posternIP+`"]`, `networks = ["172.16.0.0/12"]`)
		expect(t, check(t, wide), "ok, 2 tests passed")
		open := change(t, wide, `"`+gatewayIP+`", `, "")
		expect(t, check(t, open), "warning: relay.networks holds "+gatewayIP+", this container's gateway")
	})

	t.Run("SIGTERM lets a message finish", func(t *testing.T) {
		client := lab.Dial(t, stranger, mx.Addr)
		client.Mail("a@example.net").Expect("250")
		client.Rcpt("postmaster@example.org").Expect("250")
		postern.signal(t, "TERM")
		postern.WaitOutput(`"msg":"draining"`)
		postern.expectHealth(t, false, "not ready")
		client.Data(lab.Message("In flight")).Expect("250")
		client.Close()
		must(t, postern.Wait())
		inbox.Wait(t, "postmaster@example.org")
		lab.Dial(t, stranger, mx.Addr).Try("a@example.net", "ann@example.org").Expect("451")
	})

	t.Run("a new container keeps the counters, and reloads", func(t *testing.T) {
		postern := e.start(t)
		postern.WaitOutput(`"msg":"ready"`)
		lab.Dial(t, stranger, mx.Addr).Try("once@example.net", "ann@example.org").Expect("4")
		postern.WaitOutput(`"rule":"one message"`)

		must(t, os.WriteFile(e.policies+"/postern.toml", []byte("not a policy"), 0o644))
		postern.signal(t, "HUP")
		postern.WaitOutput("reload failed")
		postern.expectHealth(t, true, "ready")

		// The guide's setting for an engine that hides every client.
		hidden := change(t, policy, "[proxy]\n", "[proxy]\non_missing = \"continue\"\n")
		must(t, os.WriteFile(e.policies+"/postern.toml", []byte(hidden), 0o644))
		postern.signal(t, "HUP")
		postern.WaitOutput(`"msg":"reloaded"`)
		client := lab.Dial(t, gatewayIP, mx.Addr)
		client.Try("a@example.net", "b@other.example").Expect("530 5.7.0")
		client.Try("a@example.net", "ann@example.org").Expect("250")
	})
}
