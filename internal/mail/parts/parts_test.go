package parts

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"mime/quotedprintable"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/mail/message"
	. "github.com/postern/postern/internal/testkit/mailtest"
)

const exeType = "application/vnd.microsoft.portable-executable"

func read(t testing.TB, text string) *message.Message {
	t.Helper()
	m, err := message.Read(strings.NewReader("Subject: test\r\n" + text))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func scanAll(t testing.TB, m *message.Message) Summary {
	t.Helper()
	found, err := Scan(m, Wants{Files: true, Links: true})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func names(found Summary) []string {
	var all []string
	for _, f := range found.Files {
		all = append(all, f.Name)
	}
	return all
}

func TestNames(t *testing.T) {
	const cd = "Content-Disposition: attachment; "
	for header, want := range map[string]string{
		cd + `filename="Invoice.PDF.exe"`:                                    "Invoice.PDF.exe",
		`content-type : text/plain; NAME = a.exe`:                            "a.exe",
		"Content-Type: image/png; name=b.exe\r\n" + cd + "filename=a.png":    "a.png|b.exe",
		cd + "filename=a.txt; filename=b.exe\r\n" + cd + "filename=c.bat":    "a.txt|b.exe|c.bat",
		cd + `filename="a.txt"; filename*=utf-8''b.exe`:                      "b.exe|a.txt",
		cd + `filename="a.exe. . "`:                                          "a.exe",
		cd + `filename="../../a.exe"`:                                        "a.exe",
		cd + `filename="C:\\dir\\a.exe::$data"`:                              "a.exe",
		cd + `filename="C:\dir\a.exe"`:                                       "C:dira.exe|a.exe",
		cd + `filename="a.ex\e"`:                                             "a.exe",
		cd + `filename="say \"hi\"; now.txt"`:                                `say "hi"; now.txt`,
		cd + `filename="a.txt".exe`:                                          "a.txt|a.txt.exe",
		cd + `filename="a.exe; size=3`:                                       "a.exe; size=3|a.exe",
		cd + `filename='a.exe'`:                                              "'a.exe'|a.exe",
		cd + `filename=my report.pdf`:                                        "my report.pdf",
		cd + `filename=a.exe b.txt`:                                          "a.exe b.txt|a.exe",
		cd + `(") filename(x)=a.exe (b.txt)`:                                 "a.exe (b.txt)|a.exe",
		`Content-Disposition: attachment filename="a.exe"`:                   "a.exe",
		"Content-Disposition: attachment;\r\nfilename=\"a: b.exe\"":          "a: b.exe",
		cd + "filename=\"long\r\n name.exe\"":                                "long name.exe",
		"no field at all\r\n" + cd + "filename=a.exe":                        "a.exe|a.exe",
		cd + `filename*=iso-8859-1'de'Gr%F6%DFe.exe`:                         "Größe.exe",
		cd + `filename*="utf-8''100%.exe"`:                                   "100%.exe",
		cd + `filename*=x-unknown''a%2Eexe`:                                  "a.exe",
		cd + `filename*0*=utf-8''%C3; filename*1*=%A4; filename*2=".exe"`:    "ä.exe",
		cd + `filename*1=".exe"; filename*0="a"`:                             "a.exe|.exea",
		cd + `filename*0="a.exe"; filename*2=".txt"`:                         "a.exe.txt|a.exe",
		cd + `filename*0="a"; filename*1=".txt"; filename*1=".exe"`:          "a.txt|a.exe|a.txt.exe",
		cd + `filename*0="=?utf-8?q?a=2E"; filename*1="exe?="`:               "a.exe",
		cd + `filename*=utf-8''a.exe%00.txt`:                                 "a.exe.txt|a.exe",
		cd + `filename*=utf-8''a.e%0D%0Axe%E2%80%8B`:                         "a.exe",
		cd + `filename="=?koi8-r?B?896j1A==?= =?utf-8?Q?=2Eexe?="`:           "Счёт.exe",
		cd + `filename==?utf-8?B?YS5leGU?=`:                                  "a.exe",
		cd + `filename="=?utf-7?Q?a+AC4-exe?="`:                              "a.exe",
		cd + `filename*=utf-16''%FE%FF%00a%00.%00j%00s`:                      "a.js",
		cd + "filename=\"Gr\xf6\xdfe.exe\"":                                  "Größe.exe",
		cd + "filename=\"Gro\u0308ße.exe\"":                                  "Größe.exe",
		cd + "filename=\"\x1b$B@A5a\x1b(B.exe\"":                             "請求.exe",
		"Content-Type: text/plain; charset=koi8-r; name=\xf3\xde\xa3\xd4.js": "Счёт.js",
		cd + "filename=\"Invoice\u202efdp.exe\"":                             "Invoicefdp.exe",
	} {
		found := scanAll(t, read(t, Multipart(header+"\r\n\r\nx")))
		if got := strings.Join(names(found), "|"); got != want || found.Truncated != "" {
			t.Errorf("%q:\n got %q %s\nwant %q", header, got, found.Truncated, want)
		}
	}
}

func TestWhatIsKnownOfAFile(t *testing.T) {
	inner := Zip("deep/Run.BAT", "echo")
	packed := Zip("docs/", "", "docs/Invoice.PDF.exe", Program, "inner.dat", inner)
	found := scanAll(t, read(t, Multipart("\r\nthe text", Attachment("photo.jpg", Program), Attachment("all.ZIP", packed), "Content-Type: image/gif\r\n\r\nGIF89a")))
	want := []File{
		{"photo.jpg", "jpg", exeType, 128, false},
		{"all.ZIP", "zip", "application/zip", int64(len(packed)), false},
		{"Invoice.PDF.exe", "exe", exeType, 128, false},
		{"inner.dat", "dat", "application/zip", int64(len(inner)), false},
		{"Run.BAT", "bat", "text/plain", 4, false},
		{"", "", "image/gif", 6, false},
	}
	if !slices.Equal(found.Files, want) || found.Truncated != "" {
		t.Errorf("got %+v", found)
	}
}

func TestTextThatBeginsLikeAProgram(t *testing.T) {
	for content, want := range map[string]string{
		"MZ-V8P1T0BW;SSD;89.00\r\n":                         "text/plain",
		strings.Repeat("MZ,Mozambique,258\r\n", 500):        "text/csv",
		"MZ" + strings.Repeat("x", 58) + "\x80\x00\x00\x00": "application/vnd.microsoft.portable-executable",
	} {
		files := scanAll(t, read(t, Multipart(Attachment("a.csv", content), Attachment("a.zip", Zip("a.csv", content))))).Files
		if len(files) != 3 || files[0].Type != want || files[2].Type != want {
			t.Errorf("%.30q: got %+v, want %s", content, files, want)
		}
	}
}

func TestEncryptedArchive(t *testing.T) {
	locked := []byte(Zip("inner.zip", "ciphertext"))
	locked[6] |= 1
	locked[bytes.Index(locked, []byte("PK\x01\x02"))+8] |= 1
	found := scanAll(t, read(t, Attachment("a.zip", string(locked))))
	want := []File{{"a.zip", "zip", "application/zip", int64(len(locked)), true}, {"inner.zip", "zip", "", 10, true}}
	if !slices.Equal(found.Files, want) || found.Truncated != "" {
		t.Errorf("got %+v", found)
	}
}

func TestDocumentsStayShut(t *testing.T) {
	document := Zip("[Content_Types].xml", "<Types/>", "word/document.xml", "<w/>")
	for text, want := range map[string]int{Attachment("a.docx", document): 1, Attachment("a.zip", document): 3, Attachment("a.docx", Zip("a.exe", "")): 2} {
		if got := names(scanAll(t, read(t, text))); len(got) != want {
			t.Errorf("got %q, want %d files", got, want)
		}
	}
}

func quoted(content string) string {
	var out strings.Builder
	w := quotedprintable.NewWriter(&out)
	w.Binary = true
	_, _ = io.WriteString(w, content)
	_ = w.Close()
	return out.String()
}

func uuencoded(name, content string) string {
	var out strings.Builder
	for line := range slices.Chunk([]byte(content), 45) {
		out.WriteByte(' ' + byte(len(line)))
		for _, c := range []byte(strings.TrimRight(Base64(string(line)), "=\r\n")) {
			out.WriteByte(' ' + base64Values[c])
		}
		out.WriteString("\r\n")
	}
	return "begin 644 " + name + "\r\n" + out.String() + "`\r\nend\r\n"
}

// hidingPlaces has messages in which some mail program finds a.exe.
func hidingPlaces() map[string]string {
	const mixed, named = "Content-Type: multipart/mixed; boundary=b\r\n", "Content-Type: application/zip; name=a.zip\r\n"
	const base64Header = named + "Content-Transfer-Encoding: base64\r\n"
	packed := Zip("a.exe", Program)
	exe, zipped := Attachment("a.exe", Program), Attachment("a.zip", packed)
	forwarded := "From: ann@example.net\r\n" + Multipart("\r\nhello", zipped)
	return map[string]string{
		"no multipart":           exe,
		"no closing line":        mixed + "\r\n--b\r\n" + exe,
		"no inner closing line":  Multipart(mixed+"\r\n--b\r\n\r\ntext", exe),
		"after the closing line": mixed + "\r\n--b\r\n\r\ntext\r\n--b--\r\n--b\r\n" + exe,
		"text after a boundary":  mixed + "\r\n--b\r\n\r\ntext\r\n--b and more\r\n" + exe + "--b--\r\n",
		"one boundary twice":     mixed + "\r\n--b\r\n" + mixed + "\r\n--b\r\n\r\ntext\r\n--b--\r\n--b\r\n" + exe,
		"a longer one inside":    mixed + "\r\n--b\r\nContent-Type: multipart/mixed; boundary=b.ALT\r\n\r\n--b.ALT\r\n" + exe + "--b.ALT--\r\n--b--\r\n",
		"two boundaries":         "Content-Type: multipart/mixed; boundary=a; boundary=b\r\n\r\n--a\r\n\r\ntext\r\n--a--\r\n--b\r\n" + exe,
		"a boundary in pieces":   "Content-Type: Multipart / Mixed; boundary*0=a; boundary*1*=%62\r\n\r\n--x\r\n--ab \r\n" + exe,
		"no boundary":            "Content-Type: multipart/mixed\r\n\r\n--b\r\n" + exe,
		"two types":              "Content-Type: text/plain\r\n" + Multipart(exe),
		"an encoded multipart":   mixed + "Content-Transfer-Encoding: base64\r\n\r\n" + Base64("--b\r\n"+exe),
		"a long line":            Multipart("X-Long: "+strings.Repeat("x", 100_000)+"\r\n"+exe, "\r\n"+strings.Repeat("x", 100_000)),
		"no blank line":          Multipart(base64Header + Base64(packed)),
		"two encodings":          Multipart("Content-Transfer-Encoding: 7bit\r\n" + zipped),
		"bad base64":             base64Header + "\r\n" + strings.Join(strings.Split(strings.TrimRight(Base64(packed), "=\r\n"), ""), " *\x00"),
		"base64 in pieces":       base64Header + "\r\n" + Base64(packed[:10]) + Base64(packed[10:]),
		"quoted-printable":       named + "Content-Transfer-Encoding: (very) \"Quoted-Printable\"\r\n\r\n" + quoted(packed),
		"uuencode":               named + "Content-Transfer-Encoding: x-uuencode\r\n\r\n" + uuencoded("a.zip", packed),
		"uuencode in text":       "\r\nWe\r\nbegin 10 minutes late,\r\nas ever.\r\n" + uuencoded("a.zip", packed),
		"a zip by another name":  Attachment("a.pdf", packed),
		"a zip behind a picture": Attachment("a.zip", "GIF89a"+packed),
		"an attached message":    Multipart("Content-Type: message/rfc822\r\n\r\nFrom ann Mon\r\n" + forwarded),
		"a digest":               "Content-Type: multipart/digest; boundary=b\r\n\r\n--b\r\n\r\n" + forwarded,
		"an .eml with LF":        Attachment("a.eml", strings.ReplaceAll(forwarded, "\r", "")),
		"an .eml in a zip":       Attachment("b.zip", Zip("a.eml", forwarded)),
	}
}

func TestHidingPlaces(t *testing.T) {
	for name, text := range hidingPlaces() {
		found := scanAll(t, read(t, text))
		programs := slices.DeleteFunc(slices.Clone(found.Files), func(f File) bool { return f.Extension != "exe" })
		if !slices.Equal(programs, []File{{"a.exe", "exe", exeType, 128, false}}) || found.Truncated != "" {
			t.Errorf("%s: got %+v", name, found)
		}
	}
}

func TestPlainMailHasNoFiles(t *testing.T) {
	for _, text := range []string{"", "\r\nhello\r\n-- \r\nAnn", Multipart("\r\nhello", "Content-Type: text/html\r\nContent-Disposition: inline\r\n\r\n<p>hello")} {
		if found := scanAll(t, read(t, text)); len(found.Files) > 0 || found.Truncated != "" {
			t.Errorf("%q: got %+v", text, found)
		}
	}
}

func TestLinks(t *testing.T) {
	found := scanAll(t, read(t, Multipart(
		"Content-Transfer-Encoding: quoted-printable\r\n\r\nhttp://a.ex= \r\nample/",
		"Content-Type: text/html; charset=iso-8859-1\r\nContent-Transfer-Encoding: base64\r\n\r\n"+Base64("<a href=//b\xfc.example>"),
		Attachment("page.htm", "<html><form action='//c.example'>"),
		"Content-Type: message/rfc822\r\n\r\nSubject: http://not.example\r\n\r\nwww.d.example",
		"Content-Type: text/plain; charset=utf-16be\r\n\r\n\x00"+strings.Join(strings.Split("www.e.example", ""), "\x00"),
		Attachment("a.pdf", "%PDF-1.4 http://not.example"), Attachment("a.zip", Zip("a.eml", "\r\nhttp://not.example")))))
	if want := "a.example xn--b-eha.example c.example d.example e.example"; strings.Join(found.Domains, " ") != want {
		t.Errorf("got %q", found.Domains)
	}
}

func TestADecodedBodyReadsAtAnyOffset(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	content := make([]byte, 5*pieceSize)
	for i := range content {
		content[i] = byte(random.Uint32())
	}
	_, uu, _ := strings.Cut(strings.TrimSuffix(uuencoded("a", string(content)), "end\r\n"), "\n")
	gap := strings.Replace(Base64(string(content)), "A", "A"+strings.Repeat(" ", 3*pieceSize), 1)
	for i, c := range []struct {
		decode decoder
		text   string
	}{{decodeBase64, gap}, {decodeQuotedPrintable, quoted(string(content))}, {decodeUu, uu}} {
		s := &scan{work: 1 << 40}
		body := s.decodeWith(c.decode, s.metered(strings.NewReader(c.text), int64(len(c.text)))).reader()
		if body.Size() != int64(len(content)) {
			t.Fatalf("decoder %d gives %d bytes", i, body.Size())
		}
		for range 50 {
			from, got := random.IntN(len(content)), make([]byte, random.IntN(2*pieceSize))
			n, _ := body.ReadAt(got, int64(from))
			if !bytes.Equal(got[:n], content[from:min(from+len(got), len(content))]) {
				t.Fatalf("decoder %d is wrong at %d", i, from)
			}
		}
	}
}

func TestASpoolThatCannotBeReadIsAnError(t *testing.T) {
	m := read(t, Attachment("a.zip", strings.Repeat("x", 1<<20)))
	_ = m.Close()
	_, err := Scan(m, Wants{Files: true})
	if err == nil {
		t.Error("a closed spool reads as a message")
	}
}

func TestFromNames(t *testing.T) {
	header := read(t, Multipart("")).Header
	if found := FromNames(header, false, nil); found != nil {
		t.Errorf("without the MTA's names: %+v", found)
	}
	named := []Named{{Type: "multipart/mixed"}, {Type: "text/plain"}, {"text/plain", "inline", "dir/=?utf-8?q?A.EXE?=."}, {Type: "image/png"}}
	if found := FromNames(header, false, named); !slices.Equal(found.Files, []File{{Name: "A.EXE", Extension: "exe"}, {}}) || found.Truncated != "" {
		t.Errorf("got %+v", found)
	}
	if found := FromNames(read(t, "Content-Disposition: inline; filename=a.exe\r\n").Header, false, nil); fmt.Sprint(names(*found)) != "[a.exe]" {
		t.Errorf("without a Content-Type: %+v", found)
	}
	for _, many := range [][]Named{{{Name: strings.Repeat(" ", maxNamedName)}}, make([]Named, maxNamedParts+1), slices.Repeat([]Named{{Type: "message/rfc822"}}, maxNamedMessages+1)} {
		if FromNames(header, false, many).Truncated == "" {
			t.Errorf("%d parts of type %q are not truncated", len(many), many[0].Type)
		}
	}
}

func FuzzScan(f *testing.F) {
	for _, text := range hidingPlaces() {
		if len(text) < 10_000 {
			f.Add(text)
		}
	}
	f.Add("Content-Type: a/b; name*0*=utf-7''+AC4; name*1=\"\\\"\"; name==?utf-8?b?YQ?= (c)\r\n\r\nhttp://a.example")
	f.Fuzz(func(t *testing.T, text string) {
		found := scanAll(t, read(t, text))
		if strings.HasPrefix(found.Truncated, "reading it failed") {
			t.Fatal(found.Truncated)
		}
		for _, file := range found.Files {
			if !utf8.ValidString(file.Name) || !norm.NFC.IsNormalString(file.Name) || strings.ContainsAny(file.Name, "/\\\r\n\x00\u202e") || file.Size < 0 {
				t.Errorf("got %+v", file)
			}
		}
	})
}
