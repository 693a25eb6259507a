//go:build bench

package bench

import (
	"fmt"
	"strings"

	"github.com/postern/postern/e2e/lab"
)

const contactRule = `contacts.learn = "180d"

[[rule]]
name   = "blocked by the recipient"
when   = 'contact == "blocked"'
action = "reject"
`

// growContacts gives each mailbox a hundred senders, and writes to all of the mailboxes.
func growContacts(r *run) {
	const each = 100
	with := func(contacts int) side {
		mailboxes := contacts / each
		var lines strings.Builder
		for n := range contacts {
			fmt.Fprintf(&lines, "user%d@example.org eve@foe%d.example block\n", n/each, n%each)
		}
		p := r.policy(contactRule + lab.PolicydAlone)
		p.Run(r.t, "contact", "import", p.WriteFile("contacts.txt", lines.String()))
		return r.askers(r.start(lab.Policyd, p).IP+policyPort, func(n int) question {
			q := ordinary(n * 7919 % mailboxes)
			if n%11 == 0 {
				q.sender, q.want = fmt.Sprintf("eve@foe%d.example", n/11%each), "550 5.7.1"
			}
			return q
		}).round
	}
	usual, tenfold := alternate(with(100_000), with(1_000_000))
	r.grew("100,000 and 1,000,000 contacts: time a request", usual, tenfold, same)
}
