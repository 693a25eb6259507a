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
	byHelo   method = "spf.helo"
	byDKIM   method = "dkim.domains"
	byDMARC  method = "dmarc.result"
	byARC    method = "arc.result"
	bySealer method = "arc.sealer"
)

func (all factTable) addAuthentication() {
	add := func(name string, needs need, why func(*trial) string, read func(*trial) string, values ...string) {
		f := fact{Fact: condition.Fact[*trial]{Text: read}, needs: needs, why: why}
		if len(values) > 0 {
			f.Literal = condition.OneOf(values...)
		}
		all.add(name, f)
	}
	spfResults := []string{"pass", "fail", "softfail", "neutral", "none", "temperror", "permerror"}
	whySPF := func(t *trial) string { return t.spf().Reason }
	add(string(bySPF), needClient, whySPF, func(t *trial) string { return t.supposeSPF(bySPF, t.spf()) }, spfResults...)
	add(string(byGuess), needClient, func(t *trial) string { return t.spfGuess().Reason },
		func(t *trial) string { return t.supposeSPF(byGuess, t.spfGuess()) }, spfResults...)
	add(string(byHelo), needClient, func(t *trial) string { return t.spfHelo().Reason },
		func(t *trial) string { return t.supposeSPF(byHelo, t.spfHelo()) }, spfResults...)
	add("spf.explanation", needClient, nil, func(t *trial) string { return t.spf().Explanation })

	all.add(string(byDKIM), fact{
		Fact:  condition.Fact[*trial]{Texts: (*trial).supposeDKIM, Literal: domainFact.spell},
		needs: needSignatures, why: (*trial).whyDKIM,
	})

	const forDMARC = needClient | needHeader | needSignatures
	policies := []string{"none", "quarantine", "reject"}
	whyDMARC := func(t *trial) string { return t.dmarc().Reason }
	add(string(byDMARC), forDMARC, whyDMARC, func(t *trial) string { return string(t.supposeDMARC().result) },
		"pass", "fail", "none", "temperror", "permerror")
	add("dmarc.policy", forDMARC, nil, func(t *trial) string { return string(t.supposeDMARC().policy) }, policies...)
	add("dmarc.disposition", forDMARC, whyDMARC, func(t *trial) string { return string(t.supposeDMARC().disposition) }, policies...)
	add("dmarc.reason", forDMARC, nil, func(t *trial) string {
		t.needWholeHeader()
		return whyDMARC(t)
	})
	all.text("dmarc.domain", domainFact, forDMARC, func(t *trial) string { return t.dmarc().Domain })

	add(string(byARC), needSignatures, func(t *trial) string { return t.arc().Reason }, func(t *trial) string {
		result := t.arc()
		return string(suppose(t, byARC, result.Outcome, result.Result, []mailauth.Result{mailauth.Pass, mailauth.Fail}))
	}, "pass", "fail", "none", "temperror")
	all.text(string(bySealer), domainFact, needSignatures, (*trial).supposeSealer)
}

func (t *trial) supposeSPF(m method, result spf.Result) string {
	possible := []mailauth.Result{mailauth.Pass, mailauth.Fail, mailauth.SoftFail, mailauth.Neutral, mailauth.None, mailauth.PermError}
	return string(suppose(t, m, result.Outcome, result.Result, possible))
}

func (t *trial) supposeDKIM() []string {
	signatures := t.dkim()
	verified, undecided := signatures.Domains(), signatures.Undecided()
	if len(undecided) == 0 {
		return verified
	}
	hoped := slices.Clone(verified)
	for _, s := range undecided {
		hoped = append(hoped, s.Domain)
	}
	return suppose(t, byDKIM, undecided[0].Outcome, verified, [][]string{hoped})
}

func (t *trial) whyDKIM() string {
	var reasons []string
	for _, s := range t.dkim() {
		reasons = append(reasons, s.Domain+": "+string(s.Result)+", "+s.Reason)
	}
	return strings.Join(reasons, "; ")
}

// supposeSealer tries, for a chain that could not be validated, each sealer
// that the rule names and one that it does not.
func (t *trial) supposeSealer() string {
	result := t.arc()
	when := t.rule.when
	if result.Result != mailauth.TempError || when == nil {
		return result.Sealer
	}
	return suppose(t, bySealer, result.Outcome, "", append(when.Literals(string(bySealer)), "other.invalid"))
}

// dmarcFacts are the DMARC facts that go together.
type dmarcFacts struct {
	result              mailauth.Result
	policy, disposition dmarc.Policy
}

func (t *trial) supposeDMARC() dmarcFacts {
	t.needWholeHeader() // a second From could hide in the rest
	result := t.dmarc()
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
	return suppose(t, byDMARC, result.Outcome, actual, possible)
}
