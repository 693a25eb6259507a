package console

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/observe/history"
)

var (
	errNoHistory = &problem{http.StatusNotFound, "No history is kept", "The policy file has no [history] section, so there is no record of any message."}
	// It is the same for another domain's message, so that a URL does not tell what exists.
	errNoMessage = &problem{http.StatusNotFound, "There is no such message", "Its record may have expired, or the link is not whole. Try the search."}
)

// recipientsListed are shown for a message in a list; its own page has them all.
const recipientsListed = 4

type searchPage struct {
	HasHistory, KeepsSubjects bool
	Verdicts                  []choice
	// Since and Until are the filters in the reader's zone, whichever zone the link was made in.
	Since, Until          string
	Filtered              bool
	Rows                  []searchRow
	Export, Newest, Older string // URLs
}

type searchRow struct {
	*history.Message
	Listed []history.Recipient
	More   int
}

// rowOf lists first the recipients that were searched for.
func rowOf(m *history.Message, q history.Query) searchRow {
	text := strings.ToLower(q.Text)
	fit := func(r history.Recipient) (points int) {
		if strings.HasSuffix(strings.ToLower(r.Address), text) {
			points += 2
		}
		if q.Verdict != "" && (q.Verdict == string(r.Ending) || q.Verdict == string(r.Action)) {
			points++
		}
		return points
	}
	all := slices.SortedStableFunc(slices.Values(m.Recipients), func(a, b history.Recipient) int { return fit(b) - fit(a) })
	listed := all[:min(len(all), recipientsListed)]
	return searchRow{m, listed, len(all) - len(listed)}
}

// daysBefore gives the period that one of the form's buttons stands for.
func daysBefore(now time.Time, days string) (since, until time.Time) {
	midnight := func(ago int) time.Time {
		return time.Date(now.Year(), now.Month(), now.Day()-ago, 0, 0, 0, 0, now.Location())
	}
	switch days {
	case "yesterday":
		return midnight(1), midnight(0).Add(-time.Minute)
	case "week":
		return midnight(7), until
	}
	return midnight(0), until
}

func (v *visit) scope() history.Scope { return v.user.Domains }

// query reads the search form. Its times are in the zone that it names, so that a
// link means the same moments to everyone.
func (v *visit) query() (q history.Query, err error) {
	q = history.Query{Text: v.field("q"), Verdict: v.field("verdict"), Scope: v.scope(), Limit: pageSize}
	zone := zoneNamed(v.field("zone"), v.zone)
	q.Since, _, err = parseTime(v.field("since"), zone)
	if err != nil {
		return q, err
	}
	_, q.Until, err = parseTime(v.field("until"), zone)
	if err == nil && !q.Until.IsZero() && q.Until.Before(q.Since) {
		err = errors.New("the period ends before it begins")
	}
	return q, err
}

func (v *visit) fieldTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.In(v.zone).Format(fieldTime)
}

// searchURL is that of a page which takes the search form's fields.
func (v *visit) searchURL(path string, q history.Query) string {
	values := url.Values{}
	for name, value := range map[string]string{"q": q.Text, "verdict": q.Verdict, "since": v.fieldTime(q.Since), "until": v.fieldTime(q.Until)} {
		if value != "" {
			values.Set(name, value)
		}
	}
	if values.Has("since") || values.Has("until") {
		values.Set("zone", v.zone.String())
	}
	if q.Before != 0 {
		values.Set("before", strconv.FormatInt(int64(q.Before), 10))
	}
	if len(values) == 0 {
		return path
	}
	return path + "?" + values.Encode()
}

// verdicts are the endings, and an action too if a link has chosen one.
func verdicts(chosen string) (all []choice) {
	for _, ending := range history.Endings() {
		all = append(all, choice{string(ending), capital(string(ending))})
	}
	if chosen != "" && !slices.Contains(history.Endings(), history.Ending(chosen)) {
		all = append(all, choice{chosen, "Action: " + chosen})
	}
	return all
}

func (v *visit) searchPage() error {
	page := searchPage{HasHistory: v.setup.History != nil, Verdicts: verdicts(v.field("verdict"))}
	show := func() error { return v.render("search", "Search", page) }
	if !page.HasHistory {
		return show()
	}
	page.KeepsSubjects = v.setup.History.KeepsSubjects()
	q, err := v.query()
	page.Since, page.Until = v.fieldTime(q.Since), v.fieldTime(q.Until)
	page.Filtered = q.Text+q.Verdict+page.Since+page.Until != ""
	if err != nil {
		return v.refuse(show, "%v", err)
	}
	if days := v.field("days"); days != "" { // a link must have dates, or tomorrow it would mean other mail
		q.Since, q.Until = daysBefore(v.now().In(v.zone), days)
		v.redirect(v.searchURL("/", q))
		return nil
	}
	page.Export = v.searchURL("/export.csv", q)
	if before, _ := strconv.ParseInt(v.field("before"), 10, 64); before > 0 {
		page.Newest = v.searchURL("/", q)
		q.Before = history.ID(before)
	}
	found, err := v.setup.History.Search(v.ctx, q)
	if errors.Is(err, history.ErrBadQuery) {
		return v.refuse(show, "%v", err)
	}
	if err != nil {
		return err
	}
	for _, m := range found.Messages {
		page.Rows = append(page.Rows, rowOf(m, q))
	}
	if found.Next != 0 {
		q.Before = found.Next
		page.Older = v.searchURL("/", q)
	}
	return show()
}
