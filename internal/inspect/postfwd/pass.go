package postfwd

import (
	"fmt"
	"slices"
	"strings"
)

// stage is a protocol_state at which Postfix asks postfwd.
type stage string

const (
	atRcpt stage = "RCPT"
	atData stage = "DATA"
	atEnd  stage = "END-OF-MESSAGE"
)

// importer is what the passes over one rule set share.
type importer struct {
	*Policy
	rules      []*rule
	stages     []stage
	thresholds []threshold
	lists      map[string]*list // by the value that names them
	ruleNames  map[string]bool
	// written has the conditions under which each action is carried out already.
	written map[deed][]expr
	// holds and accepts would end Postern's walk, so they wait for the rules of the later stages.
	holds, accepts []*block
}

// deed is an action of one rule. A rule that changes the score has those of the thresholds.
type deed struct {
	rule *rule
	name string
}

func newImporter(p *Policy, rules []*rule) *importer {
	return &importer{
		Policy: p, rules: rules, stages: findStages(rules), thresholds: findThresholds(rules),
		lists: map[string]*list{}, ruleNames: map[string]bool{}, written: map[deed][]expr{},
	}
}

// findStages works out when Postfix asks, which only main.cf says. That is at RCPT,
// and later too if some rule would otherwise have no purpose.
func findStages(rules []*rule) []stage {
	stages := []stage{atRcpt}
	if slices.ContainsFunc(rules, func(r *rule) bool { return r.isFor(atData) && !r.isFor(atRcpt) && !r.isFor(atEnd) }) {
		stages = append(stages, atData)
	}
	if slices.ContainsFunc(rules, (*rule).awaitsEnd) {
		stages = append(stages, atEnd)
	}
	return stages
}

func (r *rule) isFor(s stage) bool {
	it, named := r.item("protocol_state")
	holds, err := compareKnown(it.values, string(s))
	return !r.broken && (!named || err != nil || holds.always())
}

func (r *rule) awaitsEnd() bool {
	name, _ := command(r.action)
	if !r.isFor(atEnd) { // but it may send the earlier stages past the rules for the end
		return r.isFor(atRcpt) && len(r.items) == 1 && (name == "jump" || passes(r.action))
	}
	return !r.isFor(atRcpt) && !passes(r.action) || strings.HasPrefix(name, "size") || strings.HasPrefix(name, "rcpt")
}

func (im *importer) run() {
	im.notes[noteStages] = len(im.stages) > 1
	var byStage [][]*block
	for _, s := range im.stages {
		byStage = append(byStage, im.newPass(s).run())
	}
	// Each rule is shown where it first does something, and again where it does more.
	shown := map[*rule]bool{}
	for _, b := range slices.Concat(byStage...) {
		b.hidden = !b.applies || shown[b.rule] && len(b.rules) == 0
		shown[b.rule] = shown[b.rule] || b.applies
	}
	for _, b := range byStage[0] {
		if !shown[b.rule] {
			b.hidden = false
			im.explainIdle(b)
		}
	}
	im.blocks = slices.Concat(append(byStage, im.holds, im.accepts)...)
}

// explainIdle is for a rule that applies at no stage.
func (im *importer) explainIdle(b *block) {
	r := b.rule
	_, isThreshold := r.settings["score"]
	switch {
	case r.broken || isThreshold && len(r.differences) > 0:
	case isThreshold:
		b.remarks = append(b.remarks, "This threshold is tested after the rules that change the score.")
	case !slices.ContainsFunc(im.stages, r.isFor) && !passes(r.action):
		r.differs("This is left out: Postern judges no mail before RCPT. Nor does postfwd, unless Postfix has smtpd_delay_reject = no.")
	default:
		b.remarks = append(b.remarks, "This never applies.")
	}
}

// pass runs the rules once, as postfwd would at one stage.
type pass struct {
	*importer
	stage     stage
	variables map[string]variable
	unchecked bool // the score may have risen since the thresholds were tried

	jumps []jump
	// going are the conditions that postfwd has not answered yet, and goingNamed says the same in fewer.
	going, goingNamed []expr
	lastAnswer        string

	// The rest is about the rule in hand.
	index      int
	rule       *rule
	block      *block
	listed     []listing
	incomplete bool // an item is left out
}

type jump struct {
	taken  expr
	target int
}

func (im *importer) newPass(s stage) *pass {
	p := &pass{importer: im, stage: s, variables: map[string]variable{scoreName: {summed: true}}}
	for _, r := range im.rules {
		if name, argument := command(r.action); name == "set" {
			for _, a := range parseAssignments(argument) {
				if !postfixAttribute.MatchString(a.name) {
					p.variables[a.name] = variable{}
				}
			}
		}
	}
	return p
}

func (p *pass) run() []*block {
	var blocks []*block
	for i, r := range p.rules {
		p.index, p.rule, p.block, p.listed, p.incomplete = i, r, &block{rule: r, stage: p.stage}, nil, false
		blocks = append(blocks, p.block)
		p.jumps = slices.DeleteFunc(p.jumps, func(j jump) bool { return j.target <= i })
		if _, isThreshold := r.settings["score"]; !isThreshold && r.isFor(p.stage) {
			p.perform(r.id, r.action, p.match())
		}
		p.settleScore()
	}
	return blocks
}

func (p *pass) remark(format string, args ...any) {
	p.block.remarks = withOnce(p.block.remarks, fmt.Sprintf(format, args...))
}

// notJumped is the condition that no jump leads past this rule to one before the target.
func (p *pass) notJumped(target int) expr {
	var tests []expr
	for _, j := range p.jumps {
		if j.target < target {
			tests = append(tests, not(j.taken))
		}
	}
	return and(tests...)
}

// stillGoing is the condition that no rule above has answered.
func (p *pass) stillGoing() expr {
	const mostSpeltOut = 2
	if len(p.goingNamed) > mostSpeltOut {
		p.goingNamed = []expr{p.names.name("past_"+p.lastAnswer, and(p.goingNamed...))}
	}
	return and(p.goingNamed...)
}

// applies is the condition that this rule is reached and matches.
func (p *pass) applies(match expr) expr {
	return behind(and(p.stillGoing(), p.notJumped(len(p.rules))), match)
}

// spelledOut is applies with no names for runs of rules, so that it can be compared between stages.
func (p *pass) spelledOut(match expr) expr {
	if len(p.stages) == 1 {
		return match
	}
	return expr{joint: "&&", parts: slices.Concat(p.going, and(p.notJumped(len(p.rules)), match).split("&&"))}
}

// taken is applies under the rule's name.
func (p *pass) taken(match expr) expr { return p.names.name(p.rule.id, p.applies(match)) }

// skipRest keeps the mail that matches from all the rules below, and returns the condition that it gets here.
func (p *pass) skipRest(name string, match expr) expr {
	answered := p.names.name(name, behind(p.notJumped(len(p.rules)), match))
	p.going, p.goingNamed, p.lastAnswer = append(p.going, not(answered)), append(p.goingNamed, not(answered)), name
	return answered
}

// skipUnknown is for a rule that keeps some mail from the rules below, when there is no telling which.
func (p *pass) skipUnknown(what string) {
	p.skipRest(p.rule.id, p.names.gap(p.rule.id+"_ends", fmt.Sprintf("%s %s, at line %d.", what, p.rule.id, p.rule.line)))
}

func (p *pass) jump(id string, match expr) {
	target := -1
	for i, r := range p.rules {
		if r.id == id && r.action != "" {
			target = i // the last of that name
		}
	}
	switch {
	case target < 0 && !strings.Contains(id, "$$"):
		p.rule.differs("postfwd ignores this jump, and so it is left out: no rule has the id %s.", id)
	case target <= p.index:
		p.rule.differs("This jump is left out: Postern walks its rules once, from the top down, so a jump must name a rule below it.")
		p.skipUnknown("the mail that never comes back from the jump of the rule")
	default:
		// A jump that leads as far or further keeps its mail from the same rules anyway.
		taken := p.names.name(p.rule.id, behind(p.notJumped(target), match))
		p.jumps = append(p.jumps, jump{taken, target})
		p.remark("The rules from here to %s pass over %s.", id, describeMail(taken))
	}
}

func describeMail(e expr) string {
	if e.always() {
		return "all mail"
	}
	return "the mail that meets " + e.String()
}
