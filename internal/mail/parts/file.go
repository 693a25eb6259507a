package parts

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/gabriel-vasile/mimetype"

	"github.com/postern/postern/internal/mail/archive"
)

// sniffed is how much of a file its type is told from.
const sniffed = 4096

// file lists a file under each of its names, and then what is inside it. It returns the file's type.
func (s *scan) file(names []string, body span, depth int, isMessage bool) string {
	if s.wants.NamesOnly {
		s.list(names, File{})
		if isMessage {
			s.part(body, depth+1, false)
		}
		return ""
	}
	start, _ := s.readStart(body.reader()) // a failure has been noted where it happened
	kind := kindOf(start, body.size, names)
	kind.isMessage = kind.isMessage || isMessage
	listed := s.list(names, File{Type: kind.mediaType, Size: body.size})
	s.open(kind, body, listed, depth)
	return kind.mediaType
}

// listing is a file's entries in Files.
type listing struct{ from, to int }

func (s *scan) list(names []string, f File) listing {
	from := len(s.Files)
	if len(names) == 0 {
		names = []string{""}
	}
	for _, name := range names {
		if s.wants.Files && s.within(len(s.Files)+1, maxFiles, "files") {
			f.Name, f.Extension = name, extension(name)
			s.Files = append(s.Files, f)
		}
	}
	return listing{from, len(s.Files)}
}

// readStart returns bytes that are good until the next call.
func (s *scan) readStart(r io.Reader) ([]byte, error) {
	if s.firstBytes == nil {
		s.firstBytes = make([]byte, sniffed)
	}
	n, err := io.ReadFull(r, s.firstBytes)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return s.firstBytes[:n], err
}

// kind is what a file is, by its bytes or by any of its names.
type kind struct {
	mediaType string
	formats   []archive.Format
	isMessage bool
}

func (k kind) holdsFiles() bool { return k.isMessage || len(k.formats) > 0 }

// Type gives a media type the name that File.Type has for it, or says why no file has it.
func Type(name string) (string, error) {
	known := mimetype.Lookup(name)
	switch {
	case name == "":
		return "", nil
	case known == nil:
		return "", fmt.Errorf("is never %q; it is told from a file's bytes, as %q is for a Windows program", name, mimetype.Detect([]byte("MZ")))
	}
	return known.String(), nil
}

// documents are zips that people do not open as such. One is left shut if both its
// name and its bytes say that it is one.
var documents = []string{
	"docx", "docm", "dotx", "dotm", "xlsx", "xlsm", "xlsb", "xltx", "xltm", "pptx", "pptm", "ppsx", "ppsm", "potx", "potm",
	"vsdx", "odt", "ott", "ods", "ots", "odp", "otp", "odg", "epub", "jar", "apk",
}

// kindOf takes nil for the start of a file that cannot be read.
func kindOf(start []byte, size int64, names []string) (k kind) {
	if start != nil {
		detected := detect(start, size)
		k.mediaType, _, _ = strings.Cut(detected.String(), ";")
		isDocument := len(names) > 0 && !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(documents, extension(name)) })
		for m := detected; m != nil; m = m.Parent() {
			if m == detected || !isDocument {
				k.add(strings.TrimPrefix(m.Extension(), "."))
			}
		}
	}
	for _, name := range names {
		k.add(extension(name))
	}
	return k
}

// leastTextOffset is the smallest number that four bytes of text spell: four tabs.
const leastTextOffset = 0x09090909

// detect corrects mimetype, to which all that begins with "MZ" is a Windows program.
// A program's first bytes give the offset of its PE header, and so cannot be text
// unless the file is huge.
func detect(start []byte, size int64) *mimetype.MIME {
	if rest, found := bytes.CutPrefix(start, []byte("MZ")); found && size < leastTextOffset {
		otherwise := mimetype.Detect(append([]byte("mz"), rest...))
		for m := otherwise; m != nil; m = m.Parent() {
			if m.Is("text/plain") {
				return otherwise
			}
		}
	}
	return mimetype.Detect(start)
}

func (k *kind) add(extension string) {
	switch format := archive.Format(extension); format {
	case archive.Zip, archive.SevenZip, archive.Rar:
		k.formats = appendNew(k.formats, format)
	case "eml":
		k.isMessage = true
	}
}

// open lists what a file holds.
func (s *scan) open(k kind, body span, listed listing, depth int) {
	if k.isMessage {
		s.part(body, depth+1, false)
	}
	for _, format := range k.formats {
		if !s.wants.Files || !s.archive(format, body, depth+1) {
			continue
		}
		for i := listed.from; i < listed.to; i++ {
			s.Files[i].Encrypted = true
		}
	}
}

// archive reports whether any of it needs a password.
func (s *scan) archive(format archive.Format, body span, depth int) (encrypted bool) {
	s.archives++
	if !s.within(s.archives, maxArchives, "archives") || !s.within(depth, maxDepth, "levels of nesting") {
		return false
	}
	defer func(outside Wants) { s.wants = outside }(s.wants)
	s.wants.Links = false // or a policy's links would depend on whether it reads attachments

	entries, err := archive.List(format, body.reader(), maxFiles-s.entries)
	s.entries += len(entries)
	switch {
	case err == nil, errors.Is(err, archive.ErrNotArchive):
	case errors.Is(err, archive.ErrEncrypted):
		return true
	case errors.Is(err, archive.ErrTooLarge):
		s.truncate(fmt.Sprintf("a %s archive has too many files", format))
	default:
		s.truncate(fmt.Sprintf("a %s archive is damaged", format))
	}
	for _, entry := range entries {
		encrypted = encrypted || entry.Encrypted
		if !entry.Folder {
			s.member(entry, depth)
		}
	}
	return encrypted
}

// member lists a file in an archive. It unpacks no more than the first bytes, unless
// the file holds others.
func (s *scan) member(entry archive.Entry, depth int) {
	var names []string
	for _, written := range entry.Names[:min(len(entry.Names), maxReadings)] {
		for _, name := range savedAs(written) {
			names = appendNew(names, name)
		}
	}
	s.within(len(entry.Names), maxReadings, "names for one file")

	var start []byte
	var rest io.ReadCloser
	if entry.Open != nil {
		var err error
		rest, err = entry.Open()
		if err == nil {
			defer func() { _ = rest.Close() }()
			start, err = s.readStart(rest)
		}
		// Some programs unpack a file with a wrong checksum, so what was read still counts.
		if err != nil {
			s.truncate("a file in an archive is damaged")
		}
	}
	k := kindOf(start, entry.Size, names)
	listed := s.list(names, File{Type: k.mediaType, Size: entry.Size, Encrypted: entry.Encrypted})
	switch {
	case !k.holdsFiles(), entry.Encrypted, entry.Size == 0 && len(start) == 0:
	case start == nil:
		s.truncate("an archive holds another archive or a message, which cannot be unpacked")
	case entry.Size > s.unpacked:
		s.truncate(fmt.Sprintf("the archives and messages inside its archives have more than %d MiB", maxUnpacked>>20))
	default:
		s.unpacked -= entry.Size
		whole := make([]byte, entry.Size)
		n, err := io.ReadFull(io.MultiReader(bytes.NewReader(start), rest), whole)
		if err != nil {
			s.truncate("a file in an archive is damaged")
		}
		s.open(k, s.metered(bytes.NewReader(whole), int64(n)), listed, depth)
	}
}
