package report

import (
	"io"
	"maps"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/reporttest"
)

const (
	counting = "aggregate = true\n"
	rua      = "rua@example.net"
	asksRUA  = "p=reject; rua=mailto:" + rua
)

func (f *fixture) run(o Options) string {
	f.t.Helper()
	out, err := f.aggregate(o)
	f.must(err)
	return out
}

func (f *fixture) expectCounts(data []byte, want map[string]int) reporttest.Report {
	f.t.Helper()
	r := reporttest.Read(f.t, data)
	if !maps.Equal(r.Counts, want) {
		f.t.Errorf("the report counts %v, want %v", r.Counts, want)
	}
	return r
}

func TestADayIsReportedOnceItIsOver(t *testing.T) {
	f := newFixture(t, counting+`org_name = "Us <&> them"`, asksRUA)
	hostile := dkim.Signatures{{Outcome: mailauth.PermError.Because("bad"), Domain: "</domain>\x00\xff", Selector: "]]>&\n"}}
	f.record(f.from(honest, door.Accept), f.from(honest, door.Accept, door.Accept), f.from(honest, door.Reject),
		f.from(forger, door.Reject), f.from(forger, door.Junk, door.Reject), f.from(forger, door.Reject, door.Accept),
		f.message(forger, "a@sub.example.net", hostile, door.Discard),
		f.from(forger, door.Defer), f.message(honest, "a@no-policy.example", nil, door.Accept))
	f.run(Options{})
	f.now = f.now.Add(day)
	if out := f.run(Options{DryRun: true}); !strings.Contains(out, "<count>3</count>") || !strings.Contains(out, "to "+rua+", messages: 7") {
		t.Errorf("a dry run printed:\n%s", out)
	}
	f.expectMail()

	f.run(Options{})
	f.run(Options{})
	mail := f.expectMail(rua)[0]
	r := f.expectCounts(mail.Data, map[string]int{honest + " pass": 3, forger + " reject": 2, forger + " quarantine": 1, forger + " none": 1})
	if !regexp.MustCompile(`^example\.org!example\.net!\d+!\d+![0-9A-Z]+\.xml\.gz$`).MatchString(r.Filename) ||
		!regexp.MustCompile(`^Report Domain: example\.net Submitter: example\.org Report-ID: <\w+@example\.org>$`).MatchString(r.Subject) ||
		mail.Sender != "dmarc@example.org" || strings.Count(r.XML, "local_policy") != 2 {
		t.Errorf("from %s: %+v", mail.Sender, r)
	}

	f.now = f.now.Add(day)
	f.run(Options{})
	f.run(Options{})
	f.expectMail(rua)
	if rows, err := f.store.Keys(t.Context(), f.now, rowSpace); len(rows) > 0 || err != nil {
		t.Errorf("reported rows stay: %q, %v", rows, err)
	}
}

func TestTheRestOfTodayComesInAReportOfItsOwn(t *testing.T) {
	f := newFixture(t, counting, asksRUA)
	f.record(f.from(honest, door.Accept), f.from(forger, door.Reject))
	f.run(Options{Today: true})
	f.record(f.from(honest, door.Accept), f.from(honest, door.Accept))
	f.now = f.now.Add(day)
	f.run(Options{})
	mail := f.expectMail(rua, rua)
	first := f.expectCounts(mail[0].Data, map[string]int{honest + " pass": 1, forger + " reject": 1})
	if second := f.expectCounts(mail[1].Data, map[string]int{honest + " pass": 2}); first.Subject == second.Subject {
		t.Errorf("both are %s", first.Subject)
	}
}

func TestHostsThatShareAStoreSendOneReport(t *testing.T) {
	f := newFixture(t, counting, asksRUA)
	f.record(f.from(honest, door.Accept))
	var wg sync.WaitGroup
	for range 6 {
		host := f.host(t.TempDir())
		wg.Go(func() {
			if err := host.Aggregate(t.Context(), io.Discard, Options{Today: true}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	f.expectMail(rua)
}

func TestNoFaultLosesOrRepeatsAReport(t *testing.T) {
	const tags, consent = "p=none; rua=mailto:r@other.example", "example.net._report._dmarc.other.example TXT "
	f := newFixture(t, counting, tags, consent+"SERVFAIL")
	f.record(f.from(honest, door.Accept))
	f.now = f.now.Add(3 * day)
	fails := func(dir, cause string) {
		t.Helper()
		if err := f.host(dir).Aggregate(t.Context(), io.Discard, Options{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Fatalf("got %v, want %q", err, cause)
		}
	}
	fails(f.dir, "SERVFAIL")
	f.publish(tags, consent+`"v=DMARC1"`)
	fails(os.DevNull, "submit.spool")
	f.mta.Refuse(421, 0)
	fails(f.dir, "stays in the spool")
	f.mta.Refuse(0, 0)
	f.run(Options{})
	f.expectCounts(f.expectMail("r@other.example")[0].Data, map[string]int{honest + " none": 1})
}

func TestARunThatWasKilledIsFinishedByTheNext(t *testing.T) {
	f := newFixture(t, counting, asksRUA)
	f.record(f.from(honest, door.Accept))
	f.run(Options{Today: true})
	steps, err := f.store.Keys(t.Context(), f.now, sentSpace)
	f.must(err)
	for _, step := range steps { // as if it had died just after spooling
		f.must(f.store.Put(t.Context(), f.now, sentSpace, step, []byte(sending), claimTime))
	}
	early := f.run(Options{Today: true})
	f.now = f.now.Add(2 * claimTime)
	if late := f.run(Options{Today: true}); !strings.Contains(early, "new reports: 0") || !strings.Contains(late, "new reports: 1") {
		t.Errorf("the runs said:\n%s%s", early, late)
	}
	f.expectMail(rua)
}

func TestWhoGetsAReport(t *testing.T) {
	const consent = `example.net._report._dmarc.other.example TXT `
	for _, c := range []struct{ uris, zone, want string }{
		{"mailto:a@reports.example.net!10m,MAILTO:b%2Bx@example.net?subject=x", "", "a@reports.example.net b+x@example.net"},
		{"mailto:a@example.net,mailto:a@EXAMPLE.net", "", "a@example.net"},
		{"mailto:a@other.example", "", ""},
		{"mailto:a@other.example", consent + `"v=spf1 -all"`, ""},
		{"mailto:a@other.example", `*._report._dmarc.other.example TXT "v=DMARC1;"`, "a@other.example"},
		{"mailto:a@other.example", consent + `"v=DMARC1; rua=mailto:b@other.example"`, "b@other.example"},
		{"mailto:a@other.example", consent + `"v=DMARC1; rua=mailto:b@victim.example"`, ""},
		{"mailto:a%25victim.example@example.net,mailto:a%0D%0Ab@example.net,mailto:a@[192.0.2.1],https://example.net/", "", ""},
		{"mailto:a@victim.example%2Cb@example.net,mailto:root", "", ""},
		{strings.Repeat("mailto:a@example.net,", 5) + "mailto:sixth@example.net", "", "a@example.net"},
	} {
		t.Run(c.uris, func(t *testing.T) {
			f := newFixture(t, counting, "p=none; rua="+c.uris)
			if c.zone != "" {
				f.must(f.zone.Add(c.zone))
			}
			f.record(f.from(honest, door.Accept))
			if out := f.run(Options{Today: true}); strings.Contains(out, "not sent: ") != (c.want == "") {
				t.Errorf("it printed:\n%s", out)
			}
			f.expectMail(strings.Fields(c.want)...)
		})
	}
}

func TestOverridesAreExplained(t *testing.T) {
	for tags, want := range map[string]string{"t=y": "<type>policy_test_mode<", "pct=0": "<comment>sampled out", "vouched": "<type>trusted_forwarder<"} {
		f := newFixture(t, counting, asksRUA+"; "+tags)
		m := f.from(forger, door.Junk)
		if tags == "vouched" {
			m.DMARC = m.DMARC.Vouched(mailauth.Pass.Because("sealed"))
		}
		f.record(m)
		f.run(Options{Today: true})
		if r := reporttest.Read(t, f.expectMail(rua)[0].Data); !strings.Contains(r.XML, want) {
			t.Errorf("%s: no %s in\n%s", tags, want, r.XML)
		}
	}
}

// Stores hold data like format1.tsv, so that file must never be changed.
func TestStoredFormatOne(t *testing.T) {
	f := newFixture(t, counting, "p=none")
	f.now = time.Date(2026, 3, 2, 12, 0, 0, 0, time.UTC)
	stored, err := os.ReadFile("testdata/format1.tsv")
	f.must(err)
	for line := range strings.Lines(string(stored)) {
		fields := strings.Split(strings.TrimSpace(line), "\t")
		f.must(f.store.Put(t.Context(), f.now, fields[0], fields[1], []byte(fields[2]), state.Forever))
	}
	f.must(f.store.Put(t.Context(), f.now, rowSpace, "2026-03-01 ../x {}", []byte("1"), state.Forever))
	if _, err := f.aggregate(Options{}); err == nil || !strings.Contains(err.Error(), `"2026-03-01 ../x {}" is damaged`) {
		t.Errorf("a damaged row gave %v", err)
	}
	want, err := os.ReadFile("testdata/format1.xml")
	f.must(err)
	if got := reporttest.Read(t, f.expectMail(rua)[0].Data).XML; got != string(want) {
		t.Errorf("got:\n%s", got)
	}
}

func FuzzDecodeRow(f *testing.F) {
	f.Add(`2026-03-01 example.net {"ip":"192.0.2.1","dkim":[{"domain":"<"}]}`, "3")
	f.Add("2026-03-01 a/b {", "-")
	f.Fuzz(func(t *testing.T, key, value string) {
		if about, _, ok := decodeRow(state.Item{Key: key, Value: []byte(value)}); ok && !regexp.MustCompile(`^[a-z0-9._-]+$`).MatchString(about.domain) {
			t.Errorf("%q would be in a file name", about.domain)
		}
	})
}

func FuzzMailbox(f *testing.F) {
	f.Add("mailto:a%2Bb@example.net?subject=x")
	f.Add("mailto:%22a%40victim.example%22@example.net")
	f.Fuzz(func(t *testing.T, uri string) {
		if to, err := mailbox(uri); err == nil && (strings.Count(to.String(), "@") != 1 || strings.ContainsAny(to.Quoted(), "\r\n<>,%!")) {
			t.Errorf("%q gave %q", uri, to)
		}
	})
}
