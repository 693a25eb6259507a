package history

import (
	"cmp"
	"context"
	"database/sql"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Overview is the verdicts of some time, counted. Each final verdict of each attempt counts once.
type Overview struct {
	Hours           []Hour      // oldest first, with the empty ones
	Rules, Shadow   []RuleCount // the busiest first
	Senders, Logins []Count
}

// Hour has the verdicts accept, junk, hold, defer, reject and discard.
type Hour struct {
	Start    time.Time
	Verdicts map[door.Action]int64
}

// RuleCount is how often a rule gave a verdict, or in shadow would have.
type RuleCount struct {
	Rule, Action string
	Count        int64
}

// Count is the recipients of one sender or login.
type Count struct {
	Name  string
	Count int64
}

// counter is the key of a row of postern_counts. Its domain is "" for the whole site.
type counter struct {
	hour       int64
	domain     string
	kind, name string
}

// The kinds of counter. The name of the first two is an action, a space and a rule.
const (
	ruleKind   = "rule"
	shadowKind = "shadow"
	senderKind = "sender"
	loginKind  = "login"
)

const (
	// busiest is how many of each list an Overview has.
	busiest = 10
	// keptOfHour is how many senders and logins of a past hour stay counted.
	keptOfHour = 25
	mostHours  = 400 * 24
)

func hourOf(t time.Time) int64 { return t.Unix() / 3600 }

// count adds the entries' verdicts to the counts of their hour, so that an Overview reads no message.
func (c conn) count(entries []*Entry) error {
	totals := map[counter]int64{}
	for _, e := range entries {
		a, v := &e.attempt, &e.verdict
		if e.logged != nil || v.open() || v.Action == door.Split {
			continue
		}
		add := func(domain string, ownPolicy bool) {
			at := func(kind, name string) { totals[counter{hourOf(a.Time), domain, kind, clip(name)}]++ }
			at(senderKind, strings.ToLower(a.Sender))
			if a.Login != "" && (domain == "" || domain == a.owner()) {
				at(loginKind, address.Fold(a.Login))
			}
			switch {
			case ownPolicy:
				rule := v.Rule
				if domain != "" && v.borrowsRule() {
					rule = ""
				}
				at(ruleKind, string(v.Action)+" "+rule)
				for _, would := range v.Shadow {
					at(shadowKind, would.Action+" "+would.Rule)
				}
			case v.Reply != "": // as in asSeenBySender
				at(ruleKind, string(v.Action)+" ")
			default:
				at(ruleKind, string(door.Accept)+" ")
			}
		}
		add("", true)
		domain := domainOf(v.Recipient)
		if !v.External && domain != "" {
			add(domain, true)
		}
		if owner := a.owner(); owner != "" && (owner != domain || v.External) {
			add(owner, v.External)
		}
	}
	var values []any
	for k, total := range totals {
		values = append(values, k.hour, k.domain, k.kind, k.name, total)
	}
	return c.insert("INSERT INTO postern_counts VALUES %s ON CONFLICT (hour, domain, kind, name) DO UPDATE SET total = postern_counts.total + excluded.total", 5, values)
}

// Overview counts the whole hours that the time touches.
func (s *Store) Overview(ctx context.Context, since, until time.Time, scope Scope) (*Overview, error) {
	o := &Overview{}
	last := hourOf(until.Add(-time.Nanosecond))
	first := max(hourOf(since), last-mostHours)
	var hours []int64
	for hour := first; hour <= last; hour++ {
		hours = append(hours, hour)
		o.Hours = append(o.Hours, Hour{time.Unix(hour*3600, 0).UTC(), map[door.Action]int64{}})
	}
	domains := []any{""}
	if len(scope) > 0 {
		domains = nil
		for _, domain := range scope {
			domains = append(domains, cmp.Or(address.Domain(domain), "."))
		}
	}
	totals := map[string]map[string]int64{ruleKind: {}, shadowKind: {}, senderKind: {}, loginKind: {}}
	err := s.read(ctx, func(c conn) error {
		// Naming each hour lets the key skip the other domains' rows.
		return c.each(func(row *sql.Rows) error {
			var k counter
			var total int64
			err := row.Scan(&k.hour, &k.kind, &k.name, &total)
			if err != nil || totals[k.kind] == nil {
				return err
			}
			totals[k.kind][k.name] += total
			if k.kind == ruleKind {
				action, _, _ := strings.Cut(k.name, " ")
				o.Hours[k.hour-first].Verdicts[plainAction(door.Action(action))] += total
			}
			return nil
		}, "SELECT hour, kind, name, total FROM postern_counts WHERE hour IN "+oneOf(hours)+
			" AND domain IN (?"+strings.Repeat(",?", len(domains)-1)+")", domains...)
	})
	o.Rules, o.Shadow = busiestRules(totals[ruleKind]), busiestRules(totals[shadowKind])
	o.Senders, o.Logins = busiestOf(totals[senderKind]), busiestOf(totals[loginKind])
	return o, err
}

func plainAction(a door.Action) door.Action {
	switch a {
	case door.Divert:
		return door.Junk
	case door.Notify:
		return door.Reject
	}
	return a
}

func busiestOf(totals map[string]int64) []Count {
	var counts []Count
	for name, total := range totals {
		counts = append(counts, Count{name, total})
	}
	slices.SortFunc(counts, func(a, b Count) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Name, b.Name)) })
	return counts[:min(len(counts), busiest)]
}

func busiestRules(totals map[string]int64) []RuleCount {
	maps.DeleteFunc(totals, func(name string, _ int64) bool { return strings.HasSuffix(name, " ") }) // another domain's
	var rules []RuleCount
	for _, count := range busiestOf(totals) {
		action, rule, _ := strings.Cut(count.Name, " ")
		rules = append(rules, RuleCount{rule, action, count.Count})
	}
	return rules
}

// thinCounts drops the rare senders and logins of one hour, of which there can be as many as messages.
func (c conn) thinCounts(hour int64) error {
	return c.exec(`DELETE FROM postern_counts WHERE (hour, domain, kind, name) IN (SELECT hour, domain, kind, name FROM (
		SELECT hour, domain, kind, name, row_number() OVER (PARTITION BY domain, kind ORDER BY total DESC, name) AS place
		FROM postern_counts WHERE hour = ? AND kind IN (?, ?)) ranked WHERE place > ?)`, hour, senderKind, loginKind, keptOfHour)
}

// forgetCounts drops the counts of the senders and logins in a domain for which is holds.
func (c conn) forgetCounts(domain string, is func(string) bool) error {
	var names []any
	err := c.each(func(row *sql.Rows) error {
		var name string
		err := row.Scan(&name)
		if is(name) {
			names = append(names, name)
		}
		return err
	}, "SELECT DISTINCT name FROM postern_counts WHERE kind IN (?, ?) AND name LIKE ?", senderKind, loginKind, "%@"+domain)
	if err != nil {
		return err
	}
	return c.insert("DELETE FROM postern_counts WHERE name IN (VALUES %s)", 1, names)
}
