package acl

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/policy/condition"
)

// method is a way of authenticating mail, named by the fact that has its result.
type method string

const (
	bySPF    method = "spf.result"
	byGuess  method = "spf.guess"
	byDKIM   method = "dkim.domains"
	byDMARC  method = "dmarc.result"
	byARC    method = "arc.result"
	bySealer method = "arc.sealer"
)

func (t factTable) addAuthentication() {
	add := func(name string, needs need, why func(*walk) string, read func(*walk) string, values ...string) {
		f := fact{Fact: condition.Fact[*walk]{Text: read}, needs: needs, why: why}
		if len(values) > 0 {
			f.Literal = condition.OneOf(values...)
		}
		t.add(name, f)
	}
	spfResults := []string{"pass", "fail", "softfail", "neutral", "none", "temperror", "permerror"}
	whySPF := func(w *walk) string { return w.spf().Reason }
	add(string(bySPF), needClient, whySPF, func(w *walk) string { return w.supposeSPF(bySPF, w.spf()) }, spfResults...)
	add(string(byGuess), needClient, func(w *walk) string { return w.spfGuess().Reason },
		func(w *walk) string { return w.supposeSPF(byGuess, w.spfGuess()) }, spfResults...)
	add("spf.explanation", needClient, nil, func(w *walk) string { return w.spf().Explanation })

	t.add(string(byDKIM), fact{
		Fact:  condition.Fact[*walk]{Texts: (*walk).supposeDKIM, Literal: domainFact.spell},
		needs: needSignatures, why: (*walk).whyDKIM,
	})

	const forDMARC = needClient | needHeader | needSignatures
	policies := []string{"none", "quarantine", "reject"}
	whyDMARC := func(w *walk) string { return w.dmarc().Reason }
	add(string(byDMARC), forDMARC, whyDMARC, func(w *walk) string { return string(w.supposeDMARC().result) },
		"pass", "fail", "none", "temperror", "permerror")
	add("dmarc.policy", forDMARC, nil, func(w *walk) string { return string(w.supposeDMARC().policy) }, policies...)
	add("dmarc.disposition", forDMARC, whyDMARC, func(w *walk) string { return string(w.supposeDMARC().disposition) }, policies...)
	t.text("dmarc.domain", domainFact, forDMARC, func(w *walk) string { return w.dmarc().Domain })

	add(string(byARC), needSignatures, func(w *walk) string { return w.arc().Reason }, func(w *walk) string {
		result := w.arc()
		return string(suppose(w, byARC, result.Outcome, result.Result, []mailauth.Result{mailauth.Pass, mailauth.Fail}))
	}, "pass", "fail", "none", "temperror")
	t.text(string(bySealer), domainFact, needSignatures, (*walk).supposeSealer)
}

func (w *walk) supposeSPF(m method, result spf.Result) string {
	possible := []mailauth.Result{mailauth.Pass, mailauth.Fail, mailauth.SoftFail, mailauth.Neutral, mailauth.None, mailauth.PermError}
	return string(suppose(w, m, result.Outcome, result.Result, possible))
}

func (w *walk) supposeDKIM() []string {
	signatures := w.dkim()
	verified, undecided := signatures.Domains(), signatures.Undecided()
	if len(undecided) == 0 {
		return verified
	}
	all := slices.Clone(verified)
	for _, s := range undecided {
		all = append(all, s.Domain)
	}
	return suppose(w, byDKIM, undecided[0].Outcome, verified, [][]string{all})
}

func (w *walk) whyDKIM() string {
	var reasons []string
	for _, s := range w.dkim() {
		reasons = append(reasons, s.Domain+": "+string(s.Result)+", "+s.Reason)
	}
	return strings.Join(reasons, "; ")
}

// supposeSealer tries, for a chain that could not be validated, each sealer
// that the rule names and one that it does not.
func (w *walk) supposeSealer() string {
	result := w.arc()
	when := w.current.rule.when
	if result.Result != mailauth.TempError || when == nil {
		return result.Sealer
	}
	return suppose(w, bySealer, result.Outcome, "", append(when.Literals(string(bySealer)), "other.invalid"))
}

// dmarcFacts are the DMARC facts that go together.
type dmarcFacts struct {
	result              mailauth.Result
	policy, disposition dmarc.Policy
}

func (w *walk) supposeDMARC() dmarcFacts {
	w.needWholeHeader() // a second From could hide in the rest
	result := w.dmarc()
	actual := dmarcFacts{result.Result, result.Policy, result.Disposition}
	if result.Result != mailauth.TempError {
		return actual
	}
	policies := []dmarc.Policy{result.Policy}
	var possible []dmarcFacts
	if result.Record == nil {
		policies = []dmarc.Policy{dmarc.None, dmarc.Quarantine, dmarc.Reject}
		possible = append(possible, dmarcFacts{mailauth.None, dmarc.None, dmarc.None})
	}
	for _, policy := range policies {
		possible = append(possible, dmarcFacts{mailauth.Pass, policy, dmarc.None}, dmarcFacts{mailauth.Fail, policy, policy})
	}
	return suppose(w, byDMARC, result.Outcome, actual, possible)
}
