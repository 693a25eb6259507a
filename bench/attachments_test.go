//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/mailtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const partsRules = `
[[rule]]
name   = "programs"
when   = 'any(attachments, .extension in ["exe", "scr", "js"]) || message.truncated'
action = "reject"

[[rule]]
name   = "links"
when   = 'any(urls.domains, listed("file:blocked.txt", #))'
action = "reject"
`

// rspamdParts has the same two rules, in the one module that they need.
const rspamdParts = `
lua = "{lua}";
modules { path = "${PLUGINSDIR}/multimap.lua"; }
multimap {
  PROGRAMS { type = "filename"; filter = "extension"; map = ["exe", "scr", "js"]; score = 20; }
  LINKS { type = "url"; filter = "tld"; map = "{blocked}"; score = 20; }
}
`

func blockedLinks() string { return numbered("spam%d.com\n", 1000) }

func (r *run) milterdOnParts() (*daemon, milter) {
	socket := "/run/milterd-" + lab.NewIP()
	p := r.policy(partsRules + "[milterd]\nlisten = \"unix:" + socket + "\"\n")
	p.WriteFile("blocked.txt", blockedLinks())
	return r.start(lab.Milterd, p), milter{"unix", socket}
}

// noise is bytes that do not compress, as most of a picture or a PDF is.
func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	return string(data)
}

func letterWith(parts ...string) string {
	head, _, _ := strings.Cut(letterHead, "Content-Type")
	return strings.ReplaceAll(head, "\n", "\r\n") + mailtest.Multipart(parts...)
}

// expect sends a message, and fails unless it is refused or taken as it should be.
func (m milter) expect(text string, refused bool) error {
	result, err := m.send(clientIP(0), text, "bob@example.org")
	if err == nil && (strings.HasPrefix(result.Reply, "5") != refused || strings.HasPrefix(result.Reply, "4")) {
		err = fmt.Errorf("%s answered %q; a refusal was expected: %t", m.address, result.Reply, refused)
	}
	return err
}

// newsletter has 100 KB: text and HTML with 41 links, a picture and a zip.
func newsletter(link, zipped string) string {
	const sentence = "The committee met at ten, and agreed to look at the figures once more.\r\n"
	text := numbered(strings.Repeat(sentence, 3)+"https://www.news%d.com/story\r\n", 20) + "https://" + link + "/\r\n"
	html := numbered("<p>"+strings.Repeat(sentence, 6)+"<a href=3D\"https://www.news%d.com/story\">More</a></p>\r\n", 20)
	return letterWith("Content-Type: text/plain; charset=utf-8\r\n\r\n"+text,
		"Content-Type: text/html; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n<html><body>"+html+"</body></html>",
		mailtest.Attachment("photo.jpg", "\xff\xd8\xff"+noise(30_000)),
		mailtest.Attachment("figures.zip", mailtest.Zip("figures.dat", noise(30_000), zipped, sentence)))
}

func partsBesideRspamd(r *run) {
	sound, program, link := newsletter("www.news.com", "notes.txt"), newsletter("www.news.com", "notes.exe"), newsletter("www.spam7.com", "notes.txt")
	mail := func(m milter) side {
		send := func(n int) error {
			switch n % 20 {
			case 0:
				return m.expect(program, true)
			case 10:
				return m.expect(link, true)
			}
			return m.expect(sound, false)
		}
		return r.load(func() job { return send }).round
	}
	files := strings.NewReplacer("{blocked}", r.WriteFile("blocked.map", blockedLinks()), "{lua}", r.WriteFile("common.lua", `require "global_functions" ()`))
	peer, theirSocket := r.rspamd("", files.Replace(rspamdParts))
	d, ourSocket := r.milterdOnParts()
	// rspamd reads its map after it has begun to listen.
	proctest.WaitFor(r.t, "rspamd's map", func() bool { return theirSocket.expect(link, true) == nil })
	ours, theirs := alternate(mail(ourSocket), mail(theirSocket))
	r.compare("Attachments and links on 100 KB", 2, entrant{"milterd", ours, memory(d.PID())}, entrant{"rspamd", theirs, memory(peer.PID())})
}

// growAttachments ends each message with a program in a zip, so that all of it must be read.
func growAttachments(r *run) {
	of := func(size int) (*daemon, side) {
		content := noise(size / 10 * 57 / 78)
		files := slices.Repeat([]string{mailtest.Attachment("scan.pdf", "%PDF-"+content), mailtest.Attachment("a.zip", mailtest.Zip("a.dat", content))}, 5)
		files[9] = mailtest.Attachment("b.zip", mailtest.Zip("a.dat", content, "a.exe", mailtest.Program))
		text := letterWith(files...)
		d, m := r.milterdOnParts()
		return d, timed(1, func() { must(r.t, m.expect(text, true)) })
	}
	small, sendSmall := of(20e6)
	large, sendLarge := of(200e6)
	usual, tenfold := alternate(sendSmall, sendLarge)
	r.grew("Ten attachments in 20 and 200 MB: time a message", usual, tenfold, proportion)
	r.atMost("Ten attachments in 20 MB: peak memory", small.peak(), 64, "MB")
	r.atMost("Ten attachments in 200 MB: peak memory", large.peak(), 64, "MB")
}

func paddedMessages(r *run) {
	for _, c := range []struct{ name, text string }{
		{"A zip bomb of 2 GB", letterWith(mailtest.Attachment("a.zip", mailtest.ZipBomb(100)))},
		{"A zip of 60,000 files", letterWith(mailtest.Attachment("a.zip", mailtest.ZipOfMany(60_000)))},
		{"100,000 parts", letterWith(slices.Repeat([]string{"Content-Type: image/png; name=a.png\r\n\r\nx"}, 100_000)...)},
		{"1,000 levels of nesting", letterWith(mailtest.Nested(1000, "\r\nx"))},
	} {
		d, m := r.milterdOnParts()
		took := timed(1, func() { must(r.t, m.expect(c.text, true)) })()
		r.atMost(c.name+": time", took.each().Seconds(), 1, "s")
		r.atMost(c.name+": peak memory", d.peak(), 50, "MB")
	}
}
