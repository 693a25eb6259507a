package submit

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
)

// maxQuoted bounds how much of someone else's header a message carries.
const maxQuoted = 64 << 10

// Draft is an automatic message of several parts. All of it but the addresses
// comes out as short lines of ASCII, which any server can carry.
type Draft struct {
	From, To address.Address
	Subject  string
	Date     time.Time
	Reply    bool   // it answers a message from To
	Type     string // a multipart type with its parameters, less the boundary
	Parts    []Part
}

// Part is one part of a Draft.
type Part struct {
	header string
	body   []byte
}

// Bytes writes the message.
func (d Draft) Bytes() []byte {
	auto := "auto-generated" // RFC 3834 5
	if d.Reply {
		auto = "auto-replied"
	}
	boundary := rand.Text() // which nothing quoted can have foreseen
	var b bytes.Buffer
	_, _ = message.Header{
		{Name: "From", Value: " <" + d.From.Quoted() + ">"},
		{Name: "To", Value: " <" + d.To.Quoted() + ">"},
		message.NewField("Subject", d.Subject),
		message.NewField("Date", d.Date.Format(time.RFC1123Z)),
		message.NewField("Message-ID", "<"+rand.Text()+"@"+d.From.Domain+">"),
		message.NewField("Auto-Submitted", auto),
		message.NewField("MIME-Version", "1.0"),
		message.NewField("Content-Type", d.Type+"; boundary="+boundary),
	}.WriteTo(&b)
	for _, part := range d.Parts {
		fmt.Fprintf(&b, "\r\n--%s\r\n%s\r\n\r\n%s", boundary, part.header, part.body)
	}
	fmt.Fprintf(&b, "\r\n--%s--\r\n", boundary)
	return b.Bytes()
}

// Text is a part for people to read.
func Text(text string) Part { return textPart("text/plain; charset=utf-8", text) }

// Fields is a part for programs: groups of fields, with a blank line between.
// The values must be ASCII.
func Fields(contentType string, groups ...message.Header) Part {
	var b bytes.Buffer
	for i, group := range groups {
		if i > 0 {
			b.WriteString("\r\n")
		}
		_, _ = group.WriteTo(&b)
	}
	return Part{"Content-Type: " + contentType, b.Bytes()}
}

// Quote is a part with the header of another message (RFC 6522 4). It shares no
// memory with h, and leaves out the fields that do not fit.
func Quote(h message.Header) Part {
	var b strings.Builder
	for _, field := range h {
		if one := (message.Header{field}); b.Len()+one.Size() <= maxQuoted {
			_, _ = one.WriteTo(&b)
		}
	}
	return textPart("text/rfc822-headers", b.String())
}

// Attachment is a part to be saved as a file.
func Attachment(contentType, filename string, data []byte) Part {
	var body []byte
	for line := range slices.Chunk(data, 57) { // 76 characters: RFC 2045 6.8
		body = append(base64.StdEncoding.AppendEncode(body, line), "\r\n"...)
	}
	disposition := mime.FormatMediaType("attachment", map[string]string{"filename": filename})
	return Part{"Content-Type: " + contentType + "\r\nContent-Transfer-Encoding: base64\r\nContent-Disposition: " + disposition, body}
}

func textPart(contentType, text string) Part {
	lines := strings.Split(strings.ReplaceAll(text, "\r\n", "\n"), "\n")
	body := []byte(strings.Join(lines, "\r\n"))
	if !slices.ContainsFunc(lines, needsEncoding) {
		return Part{"Content-Type: " + contentType, body}
	}
	var b bytes.Buffer
	w := quotedprintable.NewWriter(&b)
	_, _ = w.Write(body) // a Buffer does not fail
	_ = w.Close()
	return Part{"Content-Type: " + contentType + "\r\nContent-Transfer-Encoding: quoted-printable", b.Bytes()}
}

func needsEncoding(line string) bool {
	return len(line) > 998 || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r > '~' })
}
