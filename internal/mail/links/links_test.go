package links

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/postern/postern/internal/mail/address"
)

func find(t *testing.T, text string, isHTML bool) *Finder {
	t.Helper()
	var f Finder
	err := f.Scan(iotest.HalfReader(strings.NewReader(text)), isHTML)
	if err != nil {
		t.Fatal(err)
	}
	return &f
}

func expect(t *testing.T, isHTML bool, cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		if f := find(t, text, isHTML); strings.Join(f.Domains, " ") != want || f.Truncated {
			t.Errorf("%.80q: got %q, truncated %t, want %q", text, f.Domains, f.Truncated, want)
		}
	}
}

func TestLinksInText(t *testing.T) {
	expect(t, false, map[string]string{
		"see HTTPS://WWW.Shop.Example.COM/a, and http://example.com.": "example.com",
		"(www.example.co.uk), <ftp://a.b.example.org:21>":             "example.co.uk example.org",
		"https://ann.github.io/ https://bob.github.io/":               "ann.github.io bob.github.io",
		"http://bank.example:pw@evil.example/":                        "evil.example",
		"http://one.example,ann@two.example":                          "two.example one.example",
		"http://a.example/go?to=https://b.example/":                   "a.example b.example",
		"http://Bücher.de http://пример.рф!":                          "xn--bcher-kva.de xn--e1afmkfd.xn--p1ai",
		"http://ｅｘａｍｐｌｅ。ｃｏｍ http://ex\u00adample.net":                 "example.com example.net",
		"请看http://example.com。然后":                                     "example.com",
		"http://%65xample.com http://-a_.example.net/":                "example.com example.net",
		"http://192.0.2.1/ http://[::1]/ http://0xc0.0x0.0x2.0x1/":    "",
		"http://localhost/ http://co.uk/ http:// awww.example.com":    "",
		"ann@www.example.com, readme.md, example.com/path":            "",
	})
}

func TestLinksInHTML(t *testing.T) {
	expect(t, true, map[string]string{
		`<a href="http://a.example">https://b.example</a>`:                        "a.example b.example",
		`<A HREF = '  &#104;ttps&colon;//ex&#x61;mple.com/'>`:                     "example.com",
		"<a href=\"ht\ttp://exam\r\nple.com\">":                                   "example.com",
		`<img src=//a.example/x><form action="https:\\b.example\x">`:              "a.example b.example",
		`<a href="http:a.example"><a href="file://b.example/x">`:                  "a.example b.example",
		`<a href="http:/bank.example x@evil.example">`:                            "evil.example",
		`<!-- <a title=" --> <a href="//a.example">`:                              "a.example",
		`<p style="background: url(https://a.example/x)">www.b&#46;example&nbsp;`: "a.example b.example",
		`<a href="mailto:ann@a.example"><a href="/x.html"><img src="cid:b.png">`:  "",
		`<a xmlns="http://a.example" href="http://b.example">`:                    "b.example",
		`<a href` + strings.Repeat(" ", 100) + `="//a.example">`:                  "a.example",
		`<img src="data:image/png;base64,` + strings.Repeat("A", 100_000) + `">`:  "",
		`<a href="http://a.example/` + strings.Repeat("A", 100_000) + `">`:        "a.example",
		`<!DOCTYPE html PUBLIC "-//W3C//DTD XHTML 1.0 Strict//EN" "http://www.w3.org/TR/x.dtd">` +
			`<html xmlns:m="http://schemas.microsoft.com/office">`: "",
	})
}

func TestLongOrdinaryTextIsNotTruncated(t *testing.T) {
	token := strings.Repeat("A", 2*MaxStart)
	for _, query := range []string{"?action=click&amp;d=", "?utm_src=mail&d=", "?a=1&amp;src=", "/action=click/", "?src=https://a.example&amp;d="} {
		expect(t, true, map[string]string{`<a href="https://t.a.example/c` + query + token + `">`: "a.example"})
	}
	expect(t, true, map[string]string{`<a href="#` + token + `"><a x="&"href="//a.example"><button formaction=//b.example>`: "a.example b.example"})
	for _, prose := range []string{"，了解更多信息", "。了解更多信息", "了解更多信息", "をご覧ください", "ข้อมูลเพิ่มเติม"} {
		for _, isHTML := range []bool{false, true} {
			expect(t, isHTML, map[string]string{
				"请访问 https://www.example.com" + strings.Repeat(prose, 2000) + " ann@example.net": "example.com",
				"请访问www.example.com" + strings.Repeat(prose, 200):                                "example.com",
			})
		}
	}
	expect(t, false, map[string]string{"https://a.example，或ann@b.example": "b.example a.example"})
}

func TestALoginIsNoticedAtAnyDistance(t *testing.T) {
	for _, at := range []string{"@", "&#64;", "&commat;", "&#" + strings.Repeat("0", 30) + "64;"} {
		for _, edge := range []int{MaxStart, windowSize - MaxStart, windowSize} {
			for length := edge - 70; length < edge+10; length++ {
				f := find(t, "http://a.example，"+strings.Repeat("x", length)+at+"evil.example/", true)
				if !f.Truncated && !slices.Contains(f.Domains, "evil.example") {
					t.Errorf("%s after %d bytes: got %q, and is not truncated", at, length, f.Domains)
				}
			}
		}
	}
}

func TestALinkIsFoundAtAnyOffset(t *testing.T) {
	for _, edge := range []int{windowSize - MaxStart, windowSize} {
		for offset := edge - 40; offset < edge+10; offset++ {
			expect(t, true, map[string]string{strings.Repeat("x", offset) + ` <a href="//a.example"> www.b.example ` + strings.Repeat("x", MaxStart): "a.example b.example"})
		}
	}
}

func TestPaddingIsNoWayRound(t *testing.T) {
	var hosts strings.Builder
	for i := range MaxHosts {
		fmt.Fprintf(&hosts, "http://h%d.example ", i)
	}
	if f := find(t, hosts.String(), false); f.Truncated || len(f.Domains) != MaxHosts {
		t.Errorf("at the limit: %d domains, truncated %t", len(f.Domains), f.Truncated)
	}
	for name, padding := range map[string]string{
		"hosts":   hosts.String() + "http://",
		"links":   strings.Repeat("http://a.example ", MaxLinks) + "http://",
		"login":   "http://" + strings.Repeat("a", MaxStart) + "@",
		"labels":  "http://" + strings.Repeat("a.", MaxStart),
		"tabs":    `<a href="ht` + strings.Repeat("\t", MaxStart) + "tp:",
		"scheme":  `<a href="&#` + strings.Repeat("0", MaxStart) + "104;ttp:",
		"spaces":  `<a href="` + strings.Repeat(" ", MaxStart) + "//",
		"hyphens": `<a href="//` + strings.Repeat("\u00ad", longLabel),
		"zeros":   `<a href="//&#` + strings.Repeat("0", MaxStart) + "46;",
	} {
		if f := find(t, padding+`evil.example">`, true); !f.Truncated {
			t.Errorf("%s: got %d domains, and is not truncated", name, len(f.Domains))
		}
	}
}

func FuzzScan(f *testing.F) {
	f.Add(`<a href="&#104;ttp://u@Bücher.example:80/">www.a.co.uk。x http://%41.example,a@b.example`, true)
	f.Fuzz(func(t *testing.T, text string, isHTML bool) {
		domains := find(t, text, isHTML).Domains
		for i, domain := range domains {
			if !address.ValidDomain(domain) || domain != address.Domain(domain) || slices.Index(domains, domain) != i {
				t.Errorf("got %q", domains)
			}
		}
	})
}
