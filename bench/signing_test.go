//go:build bench

package bench

import (
	"fmt"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mailauth/dkim"
)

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
