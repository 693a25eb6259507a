package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
)

// log writes a walk's verdict.
func (t *Transaction) log(w *walk, v door.Verdict) {
	services := &t.policy.services
	if services.Log == nil {
		return
	}
	peer := &t.envelope.Peer
	d := &w.decision
	*d = logline.Decision{
		Time: services.Now(), Door: t.role.daemon, MTA: t.role.mta, Part: t.role.part, Stage: string(w.stage),
		ID: t.envelope.ID, QueueID: t.envelope.QueueID,
		Client: t.client.IP, ClientName: t.client.Name, Helo: t.client.Helo, Login: peer.Login, TLS: t.client.TLS,
		Relay: t.relayName(), Proxy: peer.Proxy, Port: peer.Port,
		Sender: t.envelope.Sender.String(), Recipient: v.Recipient.String(),
		Action: string(v.Action), Rule: v.Rule, Reply: v.Reply.String(), Reason: v.Reason, Fault: w.fault,
		Matched: slices.DeleteFunc(w.matched, func(name string) bool { return name == v.Rule }), Shadow: w.shadow,
	}
	if !t.role.milter() || t.policy.Wants().Size {
		d.Size = t.content.Size // otherwise the milter has not asked for the body
	}
	if t.relay != nil || t.isProxy {
		d.Peer, d.PeerName, d.PeerHelo = peer.IP, peer.Name, peer.Helo
	}
	for _, target := range v.To {
		d.To = append(d.To, target.String())
	}
	if t.auth.spf != nil {
		d.SPF = string(t.auth.spf.Result)
	}
	if t.auth.dkim != nil {
		d.DKIM = strings.Join(t.auth.dkim.Domains(), ",")
	}
	if t.auth.dmarc != nil {
		d.DMARC = string(t.auth.dmarc.Result)
	}
	services.Log(d)
}

func (w *walk) fullReason() string {
	if w.reason == "" {
		return strings.Join(w.notes, "; ")
	}
	return strings.Join(append([]string{w.reason}, w.notes...), "; ")
}

func (w *walk) note(text string) {
	if !slices.Contains(w.notes, text) {
		w.notes = append(w.notes, text)
	}
}

func (w *walk) tracing() bool { return w.policy.services.Trace != nil && !w.planOnly }

// traceReading keeps a fact's first value: later ones may only be supposed.
func (w *walk) traceReading(r door.Reading) {
	if !slices.ContainsFunc(w.current.readings, func(seen door.Reading) bool { return seen.Name == r.Name }) {
		w.current.readings = append(w.current.readings, r)
	}
}

func (w *walk) trace(r *rule, result string) {
	if w.tracing() {
		w.policy.services.Trace(w.stepOf(r, result))
	}
}

// traceBuiltIn shows a ruling that no rule of the file gave.
func (w *walk) traceBuiltIn() {
	if w.tracing() {
		w.policy.services.Trace(w.place(door.Step{Rule: w.rule, Result: w.String()}))
	}
}

func (w *walk) stepOf(r *rule, result string) door.Step {
	return w.place(door.Step{Rule: r.Name, Where: r.Pos().String(), Result: result, Facts: w.current.readings})
}

func (w *walk) place(step door.Step) door.Step {
	step.Stage, step.Recipient = w.stage, w.rcpt.address
	if w.address != w.rcpt.address {
		step.Rerouted = w.address
	}
	return step
}

// timed reports how long a stage has taken, when the returned function is called.
func (t *Transaction) timed(stage door.Stage) func() {
	services := &t.policy.services
	if services.Timed == nil {
		return func() {}
	}
	start := services.Now()
	return func() { services.Timed(t.role.daemon, string(stage), services.Now().Sub(start)) }
}
