package probe

import (
	"context"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/smtpclient"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/opener"
)

// prediction is the policy's answer to a RCPT.
type prediction struct {
	door.Reply // the zero Reply accepts
	rule       string
	// firm is set if the answer follows from the file alone. Otherwise it hangs
	// on DNS, a check or a counter, and the daemon may rightly give another.
	firm  bool
	fault bool   // the policy cannot judge this client at all
	relay string // the external relay that the client is
}

// newPlayer plays in an empty world, so that a probe contacts no DNS list or
// scanner, and needs no access to the daemons' state.
func newPlayer(s *setup.Setup) *explain.Player {
	checks := map[string]check.Result{}
	for name := range s.Services.Checks {
		checks[name] = check.Result{}
	}
	return explain.NewPlayer(s, explain.World{Resolver: new(resolver.Zone), Store: opener.Empty(), Checks: checks})
}

func (p *prober) predict(ctx context.Context, sender, recipient address.Address) prediction {
	result := p.player.Play(ctx, explain.Case{Door: p.mta.door, Peer: p.peer(), Sender: sender, Recipients: []address.Address{recipient}})
	r := result.Recipients[0]
	want := prediction{Reply: r.RcptReply(), rule: r.Rule, fault: r.Fault, relay: result.Relay}
	want.firm = !want.Temporary() && len(result.DNS) == 0
	for _, step := range r.Steps {
		for _, fact := range step.Facts {
			if step.Stage == door.AtRcpt && (fact.Check != "" || fact.Name == "client.name" || fact.Name == "client.connections") {
				want.firm = false
			}
		}
	}
	return want
}

// isMetBy allows for the words that an MTA puts around a refusal.
func (want prediction) isMetBy(reply smtpclient.Reply) bool {
	if !want.Refuses() {
		return reply.OK()
	}
	status, text := reply.Status()
	return reply.Code == want.Code && status == want.Status && (want.Temporary() || strings.Contains(text, want.Text))
}

func (want prediction) String() string {
	if !want.Refuses() {
		return "The policy accepts it."
	}
	return `The policy says "` + want.Reply.String() + `", by the rule "` + want.rule + `".`
}
