package probe

import (
	"strings"
	"testing"
)

const scraped = `# TYPE postern_build_info gauge
postern_build_info{daemon="policyd",goversion="go1.26",version="1"} 1
postern_decisions_total{action="accept",door="policyd",rule="default",stage="rcpt"} 1e+06
postern_decisions_total{action="reject",door="policyd",rule="a \",door=\"milterd",stage="rcpt"} 2
postern_decisions_total{action="accept",door="policyd",rule="default",stage="message"} 40
postern_shadow_decisions_total{action="reject",door="policyd",rule="r",stage="rcpt"} 7
`

func TestReadMetrics(t *testing.T) {
	if count, runs := readMetrics(scraped, policyd); !runs || count != (tally{1000002, 2}) {
		t.Errorf("policyd: %+v, %t", count, runs)
	}
	if count, runs := readMetrics(scraped, milterd); runs || count != (tally{}) {
		t.Errorf("policyd's metrics were taken for milterd's: %+v, %t", count, runs)
	}
}

func FuzzReadMetrics(f *testing.F) {
	f.Add(scraped)
	f.Add("<html>postern_build_info{} NaN")
	f.Fuzz(func(t *testing.T, text string) {
		if _, runs := readMetrics(text, policyd); runs && !strings.Contains(text, "postern_build_info") {
			t.Error("another program passed for the daemon")
		}
	})
}

func TestIdentify(t *testing.T) {
	for _, c := range []struct {
		flag  string
		hello greeting
		want  string
	}{
		{"", greeting{banner: "220 exim.example.org ESMTP"}, "Postfix"},
		{"", greeting{banner: "220 mx ESMTP Exim 4.96"}, "Exim"},
		{"", greeting{banner: "220 mx", prdr: true}, "Exim"},
		{"", greeting{banner: "220 mx", deliverBy: true}, "sendmail"},
		{"postfix", greeting{banner: "220 mx ESMTP Sendmail 8.17"}, "Postfix"},
	} {
		if got := identify(c.flag, c.hello).name; got != c.want {
			t.Errorf("%+v: %s", c, got)
		}
	}
}

func TestAReplyCannotDriveTheTerminal(t *testing.T) {
	var report Report
	report.add(Fault, "relaying", "550 \x1b[2Jgone", "")
	var out strings.Builder
	if err := report.Write(&out); err != nil || strings.Contains(out.String(), "\x1b") || report.Passed() {
		t.Errorf("%v: %q", err, out.String())
	}
}
