package archive

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/mailtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// describe gives each file as "NAME|OTHER NAME SIZE", with a star if it is encrypted.
func describe(format Format, data []byte) (string, error) {
	entries, err := List(format, io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))), 100)
	var files []string
	for _, e := range entries {
		text := fmt.Sprint(strings.Join(slices.Compact(slices.Sorted(slices.Values(e.Names))), "|"), " ", e.Size)
		if e.Encrypted {
			text += "*"
		}
		if !e.Folder {
			files = append(files, text)
		}
	}
	slices.Sort(files)
	return strings.Join(files, ", "), err
}

// pack has a real archiver pack a folder.
func pack(t testing.TB, format Format, program string, flags ...string) []byte {
	t.Helper()
	dir, out := t.TempDir(), filepath.Join(t.TempDir(), "a."+string(format))
	err := os.Mkdir(dir+"/docs", 0o700)
	for name, text := range map[string]string{"Invoice.PDF.exe": mailtest.Program, "docs/Größe.txt": "12345", "docs/empty": ""} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	cmd := exec.Command(proctest.Find(t, program, map[string]string{"7zz": "7zip", "zip": "zip"}[program]), append(flags, out, "Invoice.PDF.exe", "docs")...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "LC_ALL=C.UTF-8")
	output, runErr := cmd.CombinedOutput()
	data, readErr := os.ReadFile(out)
	if err := errors.Join(err, runErr, readErr); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return data
}

func TestWhatRealArchiversWrite(t *testing.T) {
	const plain, locked = "Invoice.PDF.exe 128, docs/Größe.txt 5, docs/empty 0", "Invoice.PDF.exe 128*, docs/Größe.txt 5*, docs/empty 0"
	for _, c := range []struct {
		format        Format
		command, want string
		err           error
	}{
		{Zip, "zip -r", plain, nil},
		{Zip, "zip -r -0 -fd", plain, nil},
		{Zip, "zip -r -fz", plain, nil},
		{Zip, "zip -r -Psecret", locked + "*", nil},
		{Zip, "7zz a -mm=LZMA", plain, nil},
		{Zip, "7zz a -psecret -mem=AES256", locked + "*", nil},
		{SevenZip, "7zz a", plain, nil},
		{SevenZip, "7zz a -mhc=off", plain, nil},
		{SevenZip, "7zz a -ms=off -m0=PPMd", plain, nil},
		{SevenZip, "7zz a -mf=BCJ2 -md=1m", plain, nil},
		{SevenZip, "7zz a -psecret", locked, nil},
		{SevenZip, "7zz a -psecret -mhe=on", "", ErrEncrypted},
	} {
		words := strings.Fields(c.command)
		data := pack(t, c.format, words[0], words[1:]...)
		for _, ahead := range []int{0, 4094} { // as in a program that unpacks itself
			if ahead > 0 && strings.Contains(c.command, "-fz") {
				continue // its offsets would have to be mended
			}
			got, err := describe(c.format, append(make([]byte, ahead), data...))
			if got != c.want || !errors.Is(err, c.err) {
				t.Errorf("%s, after %d bytes: got %q, %v", c.command, ahead, got, err)
			}
		}
	}
}

func zipWith(header zip.FileHeader) []byte {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	_, _ = w.CreateHeader(&header)
	_ = w.Close()
	return out.Bytes()
}

func TestZipsWithTwoReadings(t *testing.T) {
	one, other := mailtest.Zip("a.txt", "1"), mailtest.Zip("b.exe", "22")
	for _, c := range []struct {
		name, data, want string
		damaged          bool
	}{
		{"CP437", string(zipWith(zip.FileHeader{Name: "Gr\x94\xe1e.exe", NonUTF8: true})), "Größe.exe 0", false},
		{"a Unicode path", string(zipWith(zip.FileHeader{Name: "a.txt", Extra: []byte("up\x0b\x00\x01....я.exe")})), "a.txt|я.exe 0", false},
		{"another name in front", strings.Replace(one, "a.txt", "a.exe", 1), "a.exe|a.txt 1", false},
		{"two in a row", other + one, "a.txt 1, b.exe 0", false},
		{"bytes behind it", one + "the list's footer", "a.txt 1", false},
		{"no directory", other[:strings.Index(other, "PK\x01\x02")], "b.exe 0", true},
		{"empty", mailtest.Zip(), "", false},
	} {
		got, err := describe(Zip, []byte(c.data))
		if got != c.want || (err != nil) != c.damaged {
			t.Errorf("%s: got %q, %v", c.name, got, err)
		}
	}
}

// Debian has no free program that writes rar, so these follow RARLAB's description of the format.

func rar5(blocks ...string) []byte {
	data := []byte("Rar!\x1a\x07\x01\x00")
	for _, block := range append(blocks, "\x05\x00\x00") {
		sized := append([]byte{byte(len(block))}, block...)
		data = append(le.AppendUint32(data, crc32.ChecksumIEEE(sized)), sized...)
	}
	return data
}

func rar4(flags uint16, name string) []byte {
	block := func(kind byte, flags uint16, body string) []byte {
		b := append(le.AppendUint16(le.AppendUint16([]byte{kind}, flags), uint16(7+len(body))), body...)
		return append(le.AppendUint16(nil, uint16(crc32.ChecksumIEEE(b))), b...)
	}
	file := "\x00\x00\x00\x00" + "\x07\x00\x00\x00" + "\x02crc.time\x1d\x33" + string([]byte{byte(len(name)), 0}) + "\x20\x00\x00\x00" + name
	return slices.Concat([]byte("Rar!\x1a\x07\x00"), block(0x73, flags&0x80, "\x00\x00\x00\x00\x00\x00"), block(0x74, 0x8000|flags&4, file))
}

const (
	rar5Main = "\x01\x00\x00"
	// rar5Greedy asks for a window of 4 GiB.
	rar5Greedy = "\x02\x00" + "\x00\x07\x00" + "\xc0\xfb\x01" + "\x00\x05a.exe"
)

func TestRar(t *testing.T) {
	for _, c := range []struct {
		data []byte
		want string
		err  error
	}{
		{rar4(0, `dir\a.exe`), "dir/a.exe 7", nil},
		{rar4(4, "a.exe"), "a.exe 7*", nil},
		{rar4(0x80, "a.exe"), "", ErrEncrypted},
		{rar5(rar5Main, rar5Greedy), "a.exe 7", nil},
		{rar5(rar5Main, "\x02\x01\x25"+"\x00\x07\x00\x00\x00\x06я.exe"+"\x24\x01\x00\x00\x0f"+strings.Repeat("s", 32)), "я.exe 7*", nil},
		{rar5("\x04\x00\x00\x00\x0f" + strings.Repeat("s", 16)), "", ErrEncrypted},
	} {
		got, err := describe(Rar, c.data)
		if got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%q: got %q, %v", c.data, got, err)
		}
	}
}

func TestOtherFilesAreNotArchives(t *testing.T) {
	for _, format := range []Format{Zip, SevenZip, Rar} {
		for _, text := range []string{"", "PK", strings.Repeat("plain text ", 1000)} {
			_, err := describe(format, []byte(text))
			if !errors.Is(err, ErrNotArchive) {
				t.Errorf("%.20q as %s: %v", text, format, err)
			}
		}
	}
}

func sevenZipWith(directory string) []byte {
	start := le.AppendUint64(le.AppendUint64([]byte(sevenZipSignature+"\x00\x04crc."), 0), uint64(len(directory)))
	return append(start, "crc."+directory...)
}

// greedy has archives with numbers that ask for gigabytes.
func greedy() map[Format][][]byte {
	const huge = "\xf0\xff\xff\xff\xff"
	zip64 := le.AppendUint64([]byte(zip64End), 44)
	zip64 = le.AppendUint64(le.AppendUint64(append(zip64, make([]byte, 12)...), 600_000), 600_000)
	zip64 = append(append(zip64, make([]byte, 16)...), "PK\x06\x07\x00\x00\x00\x00"...)
	zip64 = append(le.AppendUint64(zip64, 20<<20), "\x01\x00\x00\x00PK\x05\x06\x00\x00\x00\x00"+strings.Repeat("\xff", 12)+"\x00\x00"...)
	return map[Format][][]byte{
		SevenZip: {
			sevenZipWith("\x01\x05" + huge + "\x00\x00"),
			sevenZipWith("\x01\x04\x07\x0b" + huge),
			sevenZipWith("\x17\x06\x00\x01\x09\x01\x00\x07\x0b\x01\x00\x01\x23\x03\x01\x01\x05\x5d\xff\xff\xff\xff\x0c" + huge + "\x00\x00"),
			sevenZipWith("\x17\x06\x00\x01\x09\x01\x00\x07\x0b\x01\x00\x01\x23\x03\x01\x01\x05\x5d\xff\xff\xff\xff\x0c\x10\x00\x00"),
		},
		Zip: {append(make([]byte, 20<<20), zip64...)},
		Rar: {rar5(rar5Main, rar5Greedy)[:35]},
	}
}

func TestNoNumberInAnArchiveTakesMemory(t *testing.T) {
	for format, archives := range greedy() {
		for i, data := range archives {
			var err error
			took := mailtest.Allocated(func() { _, err = describe(format, data) })
			if took > 1<<20 || err == nil || errors.Is(err, ErrNotArchive) {
				t.Errorf("%s %d took %d bytes, and gave %v", format, i, took, err)
			}
		}
	}
}

func FuzzList(f *testing.F) {
	for _, seed := range append(greedy()[SevenZip], pack(f, SevenZip, "7zz", "a", "-mhc=off", "-mf=BCJ2", "-md=1m"), pack(f, SevenZip, "7zz", "a"),
		[]byte(mailtest.Zip("a.exe", "MZ")), rar4(0, "a.exe"), rar5(rar5Main, rar5Greedy)) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
		// Not through List, which would hide a panic.
		zipped, _ := listZip(r, 100)
		sevenZipped, _ := listSevenZip(r, 100)
		rared, _ := List(Rar, r, 100)
		for _, e := range slices.Concat(zipped, sevenZipped, rared) {
			if e.Size < 0 {
				t.Errorf("got %+v", e)
			}
		}
	})
}
