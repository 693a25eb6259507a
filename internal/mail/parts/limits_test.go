package parts

import (
	"archive/zip"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/mailtest"
)

type padded struct{ name, text, why string }

func pastTheLimits() []padded {
	exe := mailtest.Attachment("a.exe", mailtest.Program)
	zipped := func(content string) string { return mailtest.Attachment("a.zip", content) }
	deepZip := mailtest.Zip("a.exe", "")
	for range maxDepth {
		deepZip = mailtest.Zip("a.zip", deepZip)
	}
	return []padded{
		{"100,000 parts", mailtest.Multipart(append(slices.Repeat([]string{"Content-Type: image/png; name=a\r\n\r\nx"}, 100_000), exe)...), "5000 parts"},
		{"1,000 levels", mailtest.Nested(1000, exe), "50 levels"},
		{"1,000 messages", strings.Repeat("Content-Type: message/rfc822\r\n\r\n", 1000) + exe, "50 levels"},
		{"1,000 encoded messages", strings.Repeat("Content-Type: message/rfc822\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n", 1000) + exe, "too long to read"},
		{"a zip bomb", zipped(mailtest.ZipBomb(100)), "more than 16 MiB"},
		{"zips in zips", zipped(deepZip), "50 levels"},
		{"a long directory", zipped(mailtest.ZipOfMany(60_000)), "too many files"},
		{"many archives", mailtest.Multipart(slices.Repeat([]string{zipped(mailtest.Zip())}, maxArchives+1)...), "500 archives"},
		{"a damaged zip", zipped(mailtest.Zip("a.txt", "x")[:50]), "damaged"},
		{"a long header", mailtest.Multipart("Content-Type: a/b;" + strings.Repeat("\r\n x", 10_000) + "\r\n" + exe), "one part's header"},
		{"many parameters", "Content-Type: a/b" + strings.Repeat("; name=a", 1000) + "; name=a.exe\r\n\r\n", "parameters"},
		{"overlapping names", mailtest.Multipart(slices.Repeat([]string{"Content-Type: a/b; " + strings.Repeat("name=", 60) + strings.Repeat("=?", 4000) + "/a\r\n"}, 100)...), "parts' headers"},
		{"long hosts", "\r\n" + strings.Repeat("www.請求書", 30_000), "links"},
		{"many texts in a zip", zipped(mailtest.Zip(slices.Repeat([]string{"a", strings.Repeat("a, b, c\n", 512)}, maxFiles+1)...)), "too many files"},
		{"a piece", "Content-Type: message/partial; number=1\r\n\r\n", "one piece"},
		{"many links", "\r\n" + strings.Repeat("http://a.example\r\n", 100_000), "links"},
	}
}

func TestPastALimitAMessageIsTruncated(t *testing.T) {
	for _, c := range pastTheLimits() {
		if found := scanAll(t, read(t, c.text)); !strings.Contains(found.Truncated, c.why) {
			t.Errorf("%s: got %q, want %q", c.name, found.Truncated, c.why)
		}
	}
}

func TestAtALimitNothingIsMissed(t *testing.T) {
	exe := mailtest.Attachment("a.exe", mailtest.Program)
	for _, text := range []string{mailtest.Nested(maxDepth, exe), mailtest.Multipart(append(make([]string, maxParts-1), exe)...)} {
		if found := scanAll(t, read(t, text)); found.Truncated != "" || len(found.Files) != 1 {
			t.Errorf("%.50q: got %+v", text, found)
		}
	}
}

func TestMemoryDoesNotGrowWithTheMessage(t *testing.T) {
	noise := make([]byte, 6<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	var out strings.Builder
	w := zip.NewWriter(&out)
	file, _ := w.CreateHeader(&zip.FileHeader{Name: "a.exe"})
	_, _ = file.Write(noise)
	_ = w.Close()
	m := read(t, mailtest.Multipart(mailtest.Attachment("a.zip", out.String()), "\r\n"+string(noise[:1<<20])))

	var found Summary
	took := mailtest.Allocated(func() { found = scanAll(t, m) })
	if took > 1<<20 || fmt.Sprint(names(found)) != "[a.zip a.exe]" {
		t.Errorf("took %d bytes to find %q", took, names(found))
	}
}

func BenchmarkPastTheLimits(b *testing.B) {
	for _, c := range pastTheLimits() {
		m := read(b, c.text)
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				scanAll(b, m)
			}
		})
	}
}
