package postfwd

import (
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"
)

const scoreName = "request_score"

// threshold is a score at which postfwd acts. It is tried after each score().
type threshold struct {
	written string
	score   float64
	action  string
	rule    *rule // nil for postfwd's own
}

// findThresholds gives those that can act, in the order in which postfwd tries them.
// A rule sets one for all later requests, so its place in the file does not matter.
func findThresholds(rules []*rule) []threshold {
	byText := map[string]threshold{"5.0": {"5.0", 5, "554 5.7.1 postfwd score exceeded", nil}}
	for _, r := range rules {
		written, isThreshold := r.settings["score"]
		if !isThreshold || r.broken {
			continue
		}
		score, err := parseNumber(written)
		name, _ := command(r.action)
		switch earlier := byText[written]; {
		case err != nil || score <= 0 || name == "score":
			r.differs("This threshold is left out: it must be a number above 0, and must not change the score itself.")
		case earlier.rule != nil && earlier.action != r.action:
			r.differs("This threshold is left out: %s has the same score, and postfwd goes by whichever of the two any mail has reached last.", earlier.rule.id)
		default:
			byText[written] = threshold{written, score, r.action, r}
			if len(r.items) > 0 {
				r.differs("postfwd sets this threshold for all mail, as it is here. The rule's other items at most put that off.")
			}
		}
	}
	// postfwd sorts them as text, so "5.0" comes before "10".
	var acting []threshold
	for _, written := range slices.Backward(slices.Sorted(maps.Keys(byText))) {
		t := byText[written]
		if len(acting) == 0 || t.score < acting[len(acting)-1].score {
			acting = append(acting, t)
		} else if t.rule != nil {
			t.rule.differs("This threshold never acts, in postfwd and so here too: postfwd tries the one at %s first. Its own is 5.0, and only score=5.0 replaces that.",
				acting[len(acting)-1].written)
		}
	}
	return acting
}

var scoreChange = regexp.MustCompile(`^([-+*/=]?)(\d+(?:[.,]\d+)?)$`)

func (p *pass) score(argument string, match expr) {
	p.notes[noteScores] = true
	when, v := p.taken(match), p.variables[scoreName]
	change := scoreChange.FindStringSubmatch(argument)
	if change == nil {
		p.rule.differs("This is left out: score(%s) does not change the score by a plain number.", argument)
		if strings.Contains(argument, "$$") {
			p.variables[scoreName] = variable{unknown: fmt.Errorf("the rule %s changes the score by another item", p.rule.id)}
		}
		return
	}
	n, err := parseNumber(strings.Replace(change[2], ",", ".", 1))
	amount := variable{terms: []term{{when: constant(true), wish: p.rule.id, weight: n}}, summed: true, unknown: err}
	switch op := change[1]; {
	case op == "=":
		v = v.assign(when, amount)
	case op == "-":
		v = v.add(when, amount.times(-1))
	case op == "*":
		v = v.add(when, v.times(n-1))
	case op == "/" && n != 0:
		v = v.add(when, v.times(1/n-1))
	case op != "/":
		v = v.add(when, amount)
	}
	if slices.ContainsFunc(v.terms, func(t term) bool { return rounded(t.weight) != math.Round(t.weight*100)/100 }) {
		v = variable{unknown: fmt.Errorf("postfwd cuts the score to two decimals after the rule %s, and a sum cannot do that", p.rule.id)}
	}
	p.variables[scoreName] = v
	p.remark("This changes the score of %s.", describeMail(when))
	// A threshold that ends the rules would have done so before, unless this rule has raised the score.
	p.unchecked = p.unchecked || change[1] != "-"
	if !p.thresholdsEnd() {
		p.tryThresholds(when)
	}
}

func (im *importer) thresholdsEnd() bool {
	return !slices.ContainsFunc(im.thresholds, func(t threshold) bool { return commandForm.MatchString(t.action) })
}

// settleScore follows each rule. One test serves a run of rules that only raise
// the score, if it makes no difference where in the run the threshold is reached.
func (p *pass) settleScore() {
	if !p.unchecked {
		return
	}
	if next := p.index + 1; next < len(p.rules) && len(p.thresholds) == 1 && !strings.Contains(p.thresholds[0].action, "$$") {
		name, argument := command(p.rules[next].action)
		change := scoreChange.FindStringSubmatch(argument)
		if name == "score" && change != nil && (change[1] == "" || change[1] == "+") && p.variables[scoreName].unknown == nil {
			return
		}
	}
	p.tryThresholds(constant(true))
}

func (p *pass) tryThresholds(when expr) {
	p.unchecked, p.incomplete = false, false
	v := p.variables[scoreName]
	for _, t := range p.thresholds {
		reached, err := p.compareSum("after_"+p.rule.id, v, value{"=>", t.written})
		if err != nil {
			p.rule.differs("The score is not tested from here on: %v.", err)
			if !refuses(t.action) {
				p.skipUnknown("the score reaches " + t.written + " at the rule")
			}
			continue
		}
		if !and(when, reached).never() {
			p.perform(fmt.Sprintf("score %s at %s", t.written, p.rule.id), t.action, and(when, reached))
		}
		if !p.thresholdsEnd() {
			when = and(when, not(reached))
		}
	}
}
