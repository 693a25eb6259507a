//go:build bench

package bench

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// openDKIMConfig signs as milterd does. It verifies nothing and logs nothing.
const openDKIMConfig = `
Background no
Socket local:%s
Mode s
Domain example.net
Selector mail
KeyFile %s
RequireSafeKeys no
Canonicalization relaxed/relaxed
OversignHeaders From
InternalHosts 192.0.2.0/24
`

func besideOpenDKIM(r *run) {
	key, err := dkim.GenerateKey(dkim.RSA, 2048)
	must(r.t, err)
	signer, err := dkim.NewSigner("example.net", "mail", key)
	must(r.t, err)
	pem, err := key.PEM()
	must(r.t, err)
	keyFile, published := r.WriteFile("mail.private", string(pem)), dnstest.Zone(r.t, signer.ZoneLine())

	theirSocket := milter{"unix", "/run/opendkim-" + lab.NewIP()}
	peer := r.Start(proctest.Find(r.t, "opendkim", "opendkim"), "-f",
		"-x", r.WriteFile("opendkim.conf", fmt.Sprintf(openDKIMConfig, theirSocket.address, keyFile)))
	r.t.Cleanup(peer.Kill) // libmilter looks for signals only every few seconds
	peer.WaitListening(theirSocket.network, theirSocket.address)
	d, ourSocket := r.milterd("unix", fmt.Sprintf("sign = [{ domain = \"example.net\", selector = \"mail\", key = %q }]\n", keyFile))

	ours, theirs := alternate(r.signing(ourSocket, published), r.signing(theirSocket, published))
	r.compare("DKIM signing of 10 KB", 1.5, entrant{"milterd", ours, memory(d.PID())}, entrant{"OpenDKIM", theirs, memory(peer.PID())})
}

// signing sends a user's letter again and again. Every signature is verified, but
// only after its round, so that this takes no CPU from the signer.
func (r *run) signing(m milter, published resolver.Resolver) side {
	text := letter(10 << 10)
	sent, err := message.Read(strings.NewReader(text))
	must(r.t, err)
	r.t.Cleanup(func() { _ = sent.Close() })
	var mu sync.Mutex
	var headers []message.Header
	send := func(int) error {
		result, err := m.send("192.0.2.10", text, "bob@example.org")
		mu.Lock()
		defer mu.Unlock()
		headers = append(headers, result.Header)
		return err
	}
	l := r.load(func() job { return send })
	return func() sample {
		headers = nil
		speed := l.round()
		for _, header := range headers {
			signatures := dkim.Verify(r.t.Context(), published, &message.Message{Header: header, Body: sent.Body}, time.Now())
			if len(signatures.Domains()) != 1 {
				r.t.Fatalf("%s left the header %q, which gives %+v", m.address, header, signatures)
			}
		}
		return speed
	}
}

// manySigningKeys gives each domain a file of its own. They hold one RSA key, since
// making so many would take most of an hour, and none is read at the start.
func manySigningKeys(r *run) {
	const domains = 10_000
	key, err := dkim.GenerateKey(dkim.RSA, dkim.DefaultRSABits)
	must(r.t, err)
	pem, err := key.PEM()
	must(r.t, err)
	p := r.policy(`sign = [{ domain = "file:domains.txt", selector = "mail", key = "keys/{domain}/{selector}.private" }]` + lab.BothDoors)
	p.WriteFile("domains.txt", numbered("d%d.example\n", domains))
	for n := range domains {
		p.WriteFile(fmt.Sprintf("keys/d%d.example/mail.private", n), string(pem))
	}
	r.atMost("10,000 domains with a DKIM key each: time to start", r.start(lab.Milterd, p).startup.Seconds(), 2, "s")
}
