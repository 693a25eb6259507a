// Package parts finds the files and the links in a message.
//
// Mail programs do not agree on broken MIME, and a sender can aim at any of them. So
// nothing here is an error: where a message can be read in two ways, it is read in
// both. That is why no MIME library is used. They settle on one reading or give up,
// and they offer a part only as a stream, while an archive is read from its end.
//
// A part is a span of the spooled body, decoded piece by piece as it is read. Memory
// does not grow with the message, and nothing is written.
package parts

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/postern/postern/internal/mail/links"
	"github.com/postern/postern/internal/mail/message"
)

// The limits for one message. docs/attachments.md states them.
const (
	maxParts    = 5000
	maxDepth    = 50 // of multiparts, attached messages and archives together
	maxFiles    = 10_000
	maxArchives = 500
	// maxUnpacked is for the archives and messages that are inside zips, which are held in memory.
	maxUnpacked = 16 << 20
	// maxPartHeader and maxHeaders are for the Content- fields of one part, and of all.
	maxPartHeader = 16 << 10
	maxHeaders    = 2 << 20
	// Each level of nesting reads its bytes again. All levels together may read the
	// body maxPasses times, and freeWork bytes more.
	maxPasses = 20
	freeWork  = 64 << 20
)

// File is an attachment, or a file inside one. The tags are the names that rules use.
type File struct {
	Name      string `expr:"name"`      // as it would be saved, in NFC; "" if it has none
	Extension string `expr:"extension"` // in lower case, without the dot
	Type      string `expr:"type"`      // by its first bytes; "" if those cannot be read
	Size      int64  `expr:"size"`
	Encrypted bool   `expr:"encrypted"` // it is in an archive, or is one, and needs a password
}

// Wants says what to look for.
type Wants struct {
	Files, Links bool
	// NamesOnly leaves out all that takes a file's bytes to know.
	NamesOnly bool
}

// Summary is what a message holds.
type Summary struct {
	Files   []File
	Domains []string // of its links
	// Truncated says why the lists may be incomplete. It is "" if they are whole.
	Truncated string
}

// scan is the work on one message.
type scan struct {
	Summary
	wants Wants
	links links.Finder

	parts, entries, archives int
	headerBytes              int
	unpacked, work           int64 // what is left of each
	err                      error // of the spool

	lineReader *bufio.Reader
	firstBytes []byte
}

// Scan reads a message. It fails only if the spool does, and never because of what the message holds.
func Scan(m *message.Message, wants Wants) (Summary, error) {
	s := &scan{wants: wants, unpacked: maxUnpacked, work: maxPasses*m.Body.Size() + freeWork}
	s.message(m)
	s.Domains = s.links.Domains
	if s.links.Truncated {
		s.truncate("it has too many links, or one that is too long")
	}
	return s.Summary, s.err
}

func (s *scan) message(m *message.Message) {
	defer func() {
		// A retry would end the same way, so this must not become a fault.
		if cause := recover(); cause != nil {
			s.truncate(fmt.Sprint("reading it failed: ", cause))
		}
	}()
	s.entity(s.readHead(contentFields(m.Header), false), s.metered(spoolReader{m.Body, s}, m.Body.Size()), 0)
}

func (s *scan) truncate(why string) {
	if s.Truncated == "" {
		s.Truncated = why
	}
}

// within reports whether a count is still within its limit.
func (s *scan) within(count, limit int, of string) bool {
	if count > limit {
		s.truncate(fmt.Sprintf("it has more than %d %s", limit, of))
	}
	return count <= limit
}

// part reads a header and a body: one of a multipart, or an attached message.
func (s *scan) part(whole span, depth int, inDigest bool) {
	if whole.source.seen[whole.extent] {
		return
	}
	s.parts++
	if !s.within(s.parts, maxParts, "parts") || !s.within(depth, maxDepth, "levels of nesting") {
		return
	}
	whole.source.seen[whole.extent] = true
	fields, bodies := s.splitHeader(whole)
	h := s.readHead(fields, inDigest)
	for _, body := range bodies {
		s.entity(h, body, depth)
	}
}

func (s *scan) entity(h head, raw span, depth int) {
	split := h.is("multipart/") && s.multipart(h, raw, depth)
	if split && len(h.names) == 0 && len(h.types) == 1 {
		return
	}
	for _, encoding := range h.encodings {
		if encoding == uuencode && s.uuencoded(raw, h.names, depth) {
			continue
		}
		body := s.decoded(raw, encoding)
		// RFC 2045 6.4 forbids encoding a multipart, but it is done.
		if !split && h.is("multipart/") && body != raw && s.multipart(h, body, depth) {
			continue
		}
		s.leaf(h, body, depth)
	}
}

func (s *scan) leaf(h head, body span, depth int) {
	var sniffed string
	if h.isAttachment() {
		sniffed = s.file(h.names, body, depth, h.isMessage())
	}
	isHTML := h.is("text/html") || sniffed == "text/html"
	if s.wants.Links && (isHTML || h.is("text/") || h.is("multipart/")) {
		s.findLinks(body, h.charsets, isHTML)
	}
	if !s.wants.NamesOnly && h.is("text/plain") {
		s.uuencoded(body, nil, depth)
	}
}

func (s *scan) findLinks(body span, charsets []string, isHTML bool) {
	if len(charsets) == 0 {
		charsets = []string{""}
	}
	for _, charset := range charsets {
		// A failure to read has been noted where it happened.
		_ = s.links.Scan(message.DecodeText(body.reader(), charset), isHTML)
	}
}

// spoolReader notes a failure of the spool, which libraries would pass off as a damaged file.
type spoolReader struct {
	spool *message.Spool
	scan  *scan
}

func (r spoolReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.spool.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		r.scan.err = err
	}
	return n, err
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
