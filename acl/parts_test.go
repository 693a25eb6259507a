package acl_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/parts"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/mailtest"
)

func rejectWhen(condition string) string {
	return "[[rule]]\nwhen = '" + condition + "'\naction = 'reject'\n"
}

func withFiles(files ...string) string {
	return "Subject: files\n" + mailtest.Multipart(append([]string{"\nSee https://www.Bücher.example/"}, files...)...)
}

var zippedProgram = withFiles(mailtest.Attachment("a.zip", mailtest.Zip("Gro\u0308ße.PDF.exe", mailtest.Program)))

func TestConditionsOnParts(t *testing.T) {
	for condition, want := range map[string]string{
		`any(attachments, .extension == "EXE")`:                           "550",
		`any(attachments, .extension in ["pdf", "bat"])`:                  "accept",
		`any(attachments, .name == "Größe.PDF.exe" && .size == 128)`:      "550",
		`attachments[0].type == "application/x-zip-compressed"`:           "550",
		`any(attachments, .encrypted) || message.truncated`:               "accept",
		`len(attachments) == 2 && sum(attachments, .size) > 128`:          "550",
		`any(attachments, listed(["exe", "scr"], .extension))`:            "550",
		`"bücher.example" in urls.domains`:                                "550",
		`any(urls.domains, listed(["other.example", ".example.net"], #))`: "accept",
	} {
		t.Run(condition, func(t *testing.T) {
			p := policy(t, rejectWhen(condition))
			tell(t, p, story{mail{header: zippedProgram}, want}, story{mail{door: door.Postfix, header: zippedProgram}, "accept"})
			equal(t, "wants the body", p.Wants().Body, true)
		})
	}
	tell(t, policy(t, "[[rule]]\naction = 'header'\nheader = 'X-Files: {attachments}; {urls.domains}'"),
		story{mail{header: zippedProgram}, "accept [X-Files: a.zip, Größe.PDF.exe; xn--bcher-kva.example]"})
}

func TestEximShowsOnlyNames(t *testing.T) {
	named := mail{door: door.Exim, content: func(c *door.Content) {
		c.Parts = &parts.Summary{Files: []parts.File{{Name: "a.pdf", Extension: "pdf"}}}
	}}
	tell(t, policy(t, rejectWhen(`any(attachments, .extension == "pdf")`)), story{named, "550"})
	// None of these may refuse on a value that is only unknown.
	tell(t, policy(t, rejectWhen(`len(attachments) == 0`)), story{mail{door: door.Exim}, "accept"})
	for _, condition := range []string{`any(attachments, .type != "application/pdf")`, `let a = attachments[0]; a.size < 1`, `len(urls.domains) == 0`, `condition.small`} {
		tell(t, policy(t, "condition.small = 'all(attachments, .size < 1)'\n"+rejectWhen(condition)), story{named, "accept"})
	}
}

const linkList = "check.links = { type = 'dnsbl', subject = 'urls', zone = 'bl.example' }\n"

func TestADNSListOfLinks(t *testing.T) {
	links := func(n int) mail {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, "http://d%d.example\n", i)
		}
		return mail{header: "Subject: links\n\n" + text.String() + "http://www.bad.example"}
	}
	const truncated = "[[rule]]\nwhen = 'message.truncated'\naction = 'hold'\n"
	tell(t, policy(t, linkList+rejectWhen("check.links.hit")+truncated, "bad.example.bl.example A 127.0.0.2"),
		story{mail{}, "accept"}, story{links(99), "550"}, story{links(100), "hold"})
	tell(t, policy(t, truncated), story{links(100), "accept"}, story{links(1000), "hold"})
}

func TestASpoolThatCannotBeReadDefers(t *testing.T) {
	lost := mail{header: "Subject: large\n\n" + strings.Repeat("x", 2<<20), content: func(c *door.Content) { _ = c.Message.Close() }}
	for _, condition := range []string{"len(attachments) > 0", "message.truncated", "check.links.hit"} {
		tell(t, policy(t, linkList+rejectWhen(condition)), story{lost, "451"})
	}
}
