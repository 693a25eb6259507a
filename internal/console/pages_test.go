package console

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/consoletest"
)

func TestAStrangersTextStaysText(t *testing.T) {
	s := fullSite(t)
	c := s.as(consoletest.Postmaster)
	for _, target := range []string{"/", "/?q=" + url.QueryEscape(consoletest.Hostile), fmt.Sprint("/message/", s.message("odd.example").ID)} {
		c.get(target).expect(http.StatusOK, "&lt;img src=x").lacks("<img src=x", "<script>", "<b>@", "\u202e")
	}
	export := c.get("/export.csv?q=odd.example").expect(http.StatusOK).Body.String()
	rows := must(csv.NewReader(strings.NewReader(strings.TrimPrefix(export, "\ufeff"))).ReadAll())
	column := func(name string) string { return rows[1][slices.Index(rows[0], name)] }
	if len(rows) != 2 || !strings.HasPrefix(column("subject"), "'=1+1 <img") || !strings.HasPrefix(strings.ToUpper(column("helo")), "'@SUM") {
		t.Errorf("the export is %q", rows)
	}
}

func TestNoCellIsAFormula(t *testing.T) {
	for text, want := range map[string]string{
		"=A1": "'=A1", "+1": "'+1", "-1": "'-1", "@A": "'@A", "\t=A1": "' =A1", "\r\n=A1": "'  =A1", "＝A1": "'＝A1",
		"a;=A1": "a;'=A1", `a;"=A1;+2`: `a;'"=A1;'+2`, ";;=A1": ";;'=A1",
		"a+b@example.org": "a+b@example.org", "one; two": "one; two", "": "",
	} {
		if got := cell(text); got != want {
			t.Errorf("%q gave %q, want %q", text, got, want)
		}
	}
}

func TestTimesAreInTheReadersZoneAndALinkKeepsItsOwn(t *testing.T) {
	s := fullSite(t)
	c := s.as(consoletest.Reader)
	sent := s.message("4A10000003").Time
	kolkata, denver := sent.In(must(time.LoadLocation("Asia/Kolkata"))), sent.In(must(time.LoadLocation("America/Denver")))
	minute := "?since=" + kolkata.Format(fieldTime) + "&until=" + kolkata.Format(fieldTime)

	c.get("/"+minute).expect(http.StatusOK, "No message matches", "Times are in UTC")
	c.header.Set("Cookie", "postern-zone=Asia/Kolkata")
	c.get("/"+minute).expect(http.StatusOK, "Lunch", kolkata.Format(", 15:04</time>")).lacks("Invoice")
	c.get("/export.csv"+minute).expect(http.StatusOK, kolkata.Format(time.RFC3339))
	c.header.Set("Cookie", "postern-zone=America/Denver")
	c.get("/"+minute+"&zone=Asia/Kolkata").expect(http.StatusOK, "Lunch", `name="since" value="`+denver.Format(fieldTime), `name="until" value="`+denver.Format(fieldTime))
	c.header.Set("Cookie", "postern-zone=../../etc/passwd")
	c.get("/").expect(http.StatusOK, "Times are in UTC")
}

func TestYesterdayBecomesDatesInTheLink(t *testing.T) {
	s := bareSite(t, "history.url = 'sqlite:history.db'\n[console]")
	s.clock = time.Date(2027, 3, 1, 3, 0, 0, 0, time.UTC)
	c := s.as(consoletest.Reader)
	c.header.Set("Cookie", "postern-zone=America/Denver")
	if got := c.get("/?q=x&days=yesterday").Header().Get("Location"); got != "/?q=x&since=2027-02-27T00%3A00&until=2027-02-27T23%3A59&zone=America%2FDenver" {
		t.Errorf("it leads to %s", got)
	}
	c.get("/?q=lunch").expect(http.StatusOK, "keeps no subjects")
}

func TestAListShowsTheRecipientThatWasSearchedFor(t *testing.T) {
	c := fullSite(t).as(consoletest.Reader)
	c.get("/?q=J@x.example").expect(http.StatusOK, "<span>j@x.example", "and 7 more")
	c.get("/?verdict=deferred").expect(http.StatusOK, "<span>k@x.example")
}

func TestTheChartCountsEveryHourOnce(t *testing.T) {
	for _, zone := range []string{"UTC", "Asia/Kolkata", "Europe/Berlin", "America/Santiago"} {
		// Berlin's clocks go back in the first night, and Santiago has no midnight in the second.
		for _, day := range []string{"2026-10-25T12:10:00Z", "2026-09-06T12:10:00Z"} {
			now := must(time.Parse(time.RFC3339, day)).In(must(time.LoadLocation(zone)))
			for _, p := range periods() {
				since := p.barStart(now.Add(-time.Duration((p.bars-1)*p.barHours) * time.Hour))
				var hours []history.Hour
				for hour := since.Truncate(time.Hour); hour.Before(now); hour = hour.Add(time.Hour) {
					hours = append(hours, history.Hour{Start: hour, Verdicts: map[door.Action]int64{door.Accept: 700, door.Reject: 1}})
				}
				c := newChart(hours, p, since)
				labels := 0
				for _, b := range c.Bars {
					labels += min(1, len(b.Label))
					if top := b.Pieces[1]; top.Y < 0 || top.Height <= 0 || b.X < 0 || b.X+b.Width > 100 {
						t.Errorf("%s, %s, %s: a bar is out of bounds: %+v", zone, day, p.Name, b)
					}
				}
				if c.Sum != 701*int64(len(hours)) || len(c.Bars) < p.bars || len(c.Bars) > p.bars+1 || labels < 6 || len(c.Grid) > 5 {
					t.Errorf("%s, %s, %s: %d hours gave a sum of %d, %d bars, %d labels and %v", zone, day, p.Name, len(hours), c.Sum, len(c.Bars), labels, c.Grid)
				}
			}
		}
	}
}

func (c *caller) upload(message io.Reader) answer {
	var start bytes.Buffer
	form := multipart.NewWriter(&start)
	for name, value := range map[string]string{"proof": digest("proof", c.token), "client": "192.0.2.1", "recipients": "bob@example.org"} {
		must(0, form.WriteField(name, value))
	}
	must(form.CreateFormFile("message", "saved.eml"))
	return c.send(http.MethodPost, "/try", form.FormDataContentType(), io.MultiReader(&start, message, strings.NewReader("\r\n--"+form.Boundary()+"--\r\n")))
}

func TestMistakesAreNamed(t *testing.T) {
	s := fullSite(t)
	c := s.as(consoletest.Postmaster)
	for target, want := range map[string]string{
		"/?since=yesterday": "is not a time", "/export.csv?until=1": "is not a time", "/?verdict=lost": "is not a verdict",
		"/?since=2026-02-01&until=2026-01-01": "ends before it begins", "/senders?owner=bob": "neither an address nor a domain",
	} {
		c.get(target).expect(http.StatusBadRequest, want)
	}
	for _, form := range []struct{ target, form, want string }{
		{"/accounts/lock", "login=+", "needs a login"},
		{"/accounts/lock", "login=dan@example.org", "locked by hand already"},
		{"/accounts/unlock", "value=ann@example.org", "is not locked"},
		{"/senders/set", "owner=bob@example.org&sender=no+one&do=block", `name="sender" value="no one"`},
		{"/try", "client=mail.example.net&recipients=a@b", "is not an IP address"},
		{"/try", "client=192.0.2.1&recipients=,", "from 1 to 20 recipients"},
		{"/try", "client=192.0.2.1&recipients=a@b&port=65536", "The port must be"},
	} {
		c.post(form.target, form.form).expect(http.StatusBadRequest, form.want)
	}
	c.get("/message/1").expect(http.StatusNotFound, errNoMessage.Title)
	c.post("/accounts/lock", "login="+strings.Repeat("x", maxForm)).expect(http.StatusRequestEntityTooLarge)
	c.upload(strings.NewReader("%PDF-1.7\n")).expect(http.StatusBadRequest, "saved.eml: not a mail message")
	c.upload(bytes.NewReader(make([]byte, maxUpload+maxForm))).expect(http.StatusRequestEntityTooLarge, "25 MB")
	c.upload(strings.NewReader("\ufeffSubject: Hi\r\n\r\nNo final newline")).expect(http.StatusOK, "The rule <b>default</b> decides")
}

func TestATryCountsNothing(t *testing.T) {
	s := fullSite(t)
	counts := func() string {
		return fmt.Sprint(s.changeable(), must(s.setup.Store.Top(t.Context(), s.clock, "", 10)))
	}
	c, before := s.as(consoletest.Reader), counts()
	c.post("/try", "client=192.0.2.1&login=ann@example.org&sender=ann@example.org&recipients=a@x.example,b@x.example").
		expect(http.StatusOK, "ann@example.org has used 4 of 10")
	if after := counts(); after != before {
		t.Errorf("%s became %s", before, after)
	}
}

func TestABareSiteSaysWhatToSwitchOn(t *testing.T) {
	c := bareSite(t, "[console]").as(consoletest.Postmaster)
	for target, want := range map[string]string{"/": "[history]", "/overview": "[history]", "/held": "queue-helper", "/accounts": "[accounts]", "/senders": "has no effect yet"} {
		c.get(target).expect(http.StatusOK, want)
	}
	c.get("/export.csv").expect(http.StatusNotFound, "[history]")
	c.get("/message/1").expect(http.StatusNotFound, "[history]")
	c.post("/held/release", "id=1").expect(http.StatusNotFound, "switched off")
	c.post("/accounts/lock", "login=ann").expect(http.StatusBadRequest, "would not look for this lock")
}

func TestHealthShowsWhatFails(t *testing.T) {
	s := bareSite(t, `local_domains = "example.org"
		history.url = "sqlite:history.db"
		check.scanner = { type = "clamd", server = "unix:absent.sock" }
		rule = [{ when = "check.scanner.hit", action = "reject" }]
		[console]`)
	must(0, os.WriteFile(s.setup.History.File(), bytes.Repeat([]byte("not a database "), 500), 0o600))
	c := s.as(consoletest.Postmaster)
	failing := func(want ...string) {
		t.Helper()
		var got []string
		page := c.get("/overview").expect(http.StatusOK, "The history cannot be read", "Dropped since the start: 1,234").Body.String()
		for _, found := range regexp.MustCompile(`failing</span> <b>(.*?)</b>`).FindAllStringSubmatch(page, -1) {
			got = append(got, found[1])
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q fail, want %q", got, want)
		}
	}
	failing("History", "Writing to zebra&#39;s events")
	c.upload(strings.NewReader("Subject: Hi\n\nHi\n")).expect(http.StatusOK, "451 4.3.0")
	failing("History", "Writing to zebra&#39;s events", "Check scanner")
}

func TestAPanicEndsOnlyItsOwnPage(t *testing.T) {
	s := bareSite(t, "[console]")
	s.Backlogs = func() []backlog.Count { panic("a fault") }
	c := s.as(consoletest.Postmaster)
	for range pagesAtOnce + 1 { // each must give its turn back
		c.get("/overview").expect(http.StatusInternalServerError, "Mail is not affected").lacks("goroutine")
	}
	c.get("/accounts").expect(http.StatusOK)
	if !strings.Contains(s.log.String(), `"panic":"a fault"`) {
		t.Errorf("the log has %s", &s.log)
	}
}

func TestPageOf(t *testing.T) {
	all := make([]int, 2*pageSize+1)
	for number, want := range map[string]paging{
		"": {1, 50, 101, "", "?page=2"}, "-1": {1, 50, 101, "", "?page=2"}, "2": {51, 100, 101, "?page=1", "?page=3"},
		"99999999999999999999": {101, 101, 101, "?page=2", ""},
	} {
		if page, got := pageOf(all, number, "?"); got != want || int64(len(page)) != want.Last-want.First+1 {
			t.Errorf("page %q has %d, and is %+v", number, len(page), got)
		}
	}
}
