package acl

import (
	"cmp"
	"slices"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// trial is one rule, tried for one address. Conditions, templates and actions
// read their facts through it. They cannot return an error through a condition,
// so they leave it here.
type trial struct {
	*facts
	tally *tally
	rcpt  *recipient
	// place is the recipient, or a new address that it was rerouted to.
	place
	rule    *rule
	tracing bool // readings are kept
	dry     bool // the action must change nothing
	unsure  bool // an accept above might have applied

	findings
	doubts  []doubt
	settled map[*named]bool // see named.holds
}

// findings are what has come up beside the answer.
type findings struct {
	fault     *fault
	unscanned bool // it read a check whose result this door was not given
	notes     []string
	readings  []door.Reading
}

func (t *trial) begin(r *rule) { t.rule, t.dry, t.findings, t.doubts = r, false, findings{}, nil }

func (t *trial) failed() bool { return t.fault != nil || t.unscanned }

func (t *trial) fail(f *fault) {
	if t.fault == nil {
		t.fault = f
	}
}

func (t *trial) failOn(err error) {
	if err != nil {
		t.fail(ourFault(err))
	}
}

// listed passes on a list's answer.
func (t *trial) listed(found bool, err error) bool {
	t.failOn(err)
	return found
}

func (t *trial) note(text string) { t.notes = append(t.notes, text) }

// read keeps a fact's first value for the trace: later ones may only be supposed.
func (t *trial) read(r door.Reading) {
	if !slices.ContainsFunc(t.readings, func(seen door.Reading) bool { return seen.Name == r.Name }) {
		t.readings = append(t.readings, r)
	}
}

// unknownName is what Postfix's tables know a client without a confirmed name by.
const unknownName = "unknown"

// selects tries those of the rule's selectors that can be tried at this stage.
func (t *trial) selects() bool {
	r, c := t.rule, &t.client
	if r.senders != nil && !t.listed(r.senders.Has(t.ctx, t.envelope.Sender)) ||
		r.recipients != nil && !t.listed(r.recipients.Has(t.ctx, t.address)) {
		return false
	}
	if t.clientIsHidden() {
		return true
	}
	return (r.clients == nil || c.IP.IsValid() && t.listed(r.clients.HasClient(t.ctx, c.IP, cmp.Or(c.Name, unknownName)))) &&
		(r.helos == nil || c.Helo != "" && t.listed(r.helos.Has(t.ctx, c.Helo))) &&
		(r.logins == nil || c.Login != "" && t.listed(r.logins.Has(t.ctx, c.Login)))
}

// question is all that a condition's answer hangs on, if it reads nothing about the recipient.
type question struct {
	when              *test
	shadow, annotates bool
}

type answer struct {
	holds bool
	findings
}

// holds evaluates the rule's condition, once for all recipients where it can.
func (t *trial) holds() bool {
	r := t.rule
	if r.when == nil {
		return true
	}
	alone := len(t.recipients) == 0 || len(t.recipients) == 1 && t.recipients[0] == t.rcpt
	if alone || len(r.recipientFacts) > 0 {
		return t.decide()
	}
	q := question{r.when, r.shadow, r.action.annotates}
	known, asked := t.answers[q]
	if !asked {
		known.holds = t.decide()
		known.findings = t.findings
		// A walk that does not trace has kept no readings for one that does.
		if t.tracing == t.keepsReadings() {
			remember(&t.answers, q, known)
		}
	}
	t.findings = findings{known.fault, known.unscanned, slices.Clip(known.notes), slices.Clip(known.readings)}
	return known.holds
}

func (t *trial) evaluate(when *test) bool {
	holds, err := when.Holds(t)
	if err != nil {
		// As in int(header("X")). It would fail at every try, and the mistake may be
		// the rule's, so the message is neither deferred nor refused, but held.
		t.fail(&fault{cause: door.ConditionFailed + err.Error(), theirs: true})
	}
	return holds
}

type deedKey struct {
	rule    *rule
	address address.Address
}

// perform runs the rule's action. One that changes state is run only once, so
// the walk after the message gets the effect that it had at RCPT.
func (t *trial) perform() effect {
	r := t.rule
	if r.action.state == stateless || t.dry {
		return r.do(t)
	}
	key := deedKey{r, t.address}
	if done := t.rcpt.done[key]; done != nil {
		return *done
	}
	e := r.do(t)
	if t.fault != nil {
		e = effect{idle: true, detail: "it failed at RCPT: " + t.fault.cause}
	}
	remember(&t.rcpt.done, key, &e)
	return e
}

// needWholeHeader keeps a rule from passing on the part of a header that it was shown.
func (t *trial) needWholeHeader() {
	if t.content.HeaderCut {
		t.fail(&fault{
			cause:  "the MTA has cut the headers short, and the rule needs the rest",
			reply:  door.Reply{Code: 552, Status: "5.3.4", Text: "The message's headers are too long to be checked"},
			theirs: true,
		})
	}
}
