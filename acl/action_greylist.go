package acl

import (
	"time"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/greylist"
)

func compileGreylist(c *compiler, r *rule) deed {
	c.compileReply(r, door.Reply{Code: 450, Status: "4.7.1", Text: "Greylisted, try again later"})
	periods := greylist.Compile(r.Greylist, c.problems)
	return func(t *trial) effect { return askGreylist(t, periods) }
}

func askGreylist(t *trial, periods state.Periods) effect {
	attempt := greylist.Attempt{Client: t.client.IP, ClientName: t.client.Name, Sender: t.envelope.Sender, Recipient: t.address}
	// A large sender retries from another host, which only its SPF record ties to the first.
	if result := t.spf(); result.Result == mailauth.Pass {
		attempt.SPFDomain = result.Domain
	}
	ask := t.policy.services.Greylist.Check
	if t.dry {
		ask = t.policy.services.Greylist.Peek
	}
	standing, err := ask(t.forStore(), t.now(), attempt, periods)
	t.failOn(err)
	e := effect{passes: standing.Passes(), detail: string(standing.Reason)}
	if !e.passes {
		e.detail += ", " + standing.Wait.Round(time.Second).String() + " to wait"
	}
	return e
}
