package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/policy/door"
)

// log writes a recipient's fate, and returns its verdict.
func (f *facts) log(c *fate) door.Verdict {
	v, peer := c.verdict(), &f.envelope.Peer
	if f.policy.services.Log == nil {
		return v
	}
	d := door.Decision{
		Time: f.now(), Door: f.role.daemon, MTA: f.role.mta, Part: f.role.part, Stage: string(f.stage),
		ID: f.envelope.ID, QueueID: f.envelope.QueueID,
		Client: f.client.IP, ClientName: f.client.Name, Helo: f.client.Helo, Login: peer.Login, TLS: f.client.TLS,
		Relay: f.relayName(), Proxy: peer.Proxy, Port: peer.Port,
		Sender: f.envelope.Sender.String(), Recipient: v.Recipient.String(),
		Action: string(v.Action), Rule: v.Rule, Reply: v.Reply.String(), Reason: v.Reason, Fault: c.fault != nil,
		Matched: slices.DeleteFunc(c.matched, func(name string) bool { return name == v.Rule }), Shadow: c.shadow,
	}
	if !f.role.milter() || f.policy.Wants().Size {
		d.Size = f.content.Size // otherwise the milter has not asked for the body
	}
	if f.relay != nil || f.isProxy {
		d.Peer, d.PeerName, d.PeerHelo = peer.IP, peer.Name, peer.Helo
	}
	for _, target := range v.To {
		d.To = append(d.To, target.String())
	}
	if f.auth.spf != nil {
		d.SPF = string(f.auth.spf.Result)
	}
	if f.auth.dkim != nil {
		d.DKIM = strings.Join(f.auth.dkim.Domains(), ",")
	}
	if f.auth.dmarc != nil {
		d.DMARC = string(f.auth.dmarc.Result)
	}
	f.policy.services.Log(d)
	if f.policy.services.Record != nil {
		f.policy.services.Record(d, f.evidence(c))
	}
	return v
}

func (w *walk) traces() bool { return w.trial.tracing && w.policy.services.Trace != nil }

// step is the trial as the trace shows it.
func (t *trial) step(result door.Result) door.Step {
	step := door.Step{Stage: t.stage, Recipient: t.rcpt.address, Result: result, Facts: t.readings}
	if t.address != t.rcpt.address {
		step.Rerouted = t.address
	}
	step.Rule, step.Where = t.rule.label, t.rule.Pos().String()
	return step
}

func (r ruling) result() door.Result {
	return door.Result{Kind: door.Ruled, Action: r.action, Reply: r.reply, Detail: r.reason}
}

// timed reports how long a stage has taken, when the returned function is called.
func (f *facts) timed(stage door.Stage) func() {
	if f.policy.services.Timed == nil {
		return func() {}
	}
	start := f.now()
	return func() { f.policy.services.Timed(f.role.daemon, string(stage), f.now().Sub(start)) }
}
