// Package mailtest composes messages with attachments.
package mailtest

import (
	"archive/zip"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
)

// Program begins as a Windows program does, and does nothing.
var Program = "MZ" + strings.Repeat("\x00", 126)

// Zip packs pairs of a name and its content.
func Zip(namesAndContents ...string) string {
	var out strings.Builder
	w := zip.NewWriter(&out)
	for pair := range slices.Chunk(namesAndContents, 2) {
		file, _ := w.Create(pair[0]) // writing to memory cannot fail
		_, _ = file.Write([]byte(pair[1]))
	}
	_ = w.Close()
	return out.String()
}

// Base64 encodes in lines of 76.
func Base64(content string) string {
	var out strings.Builder
	for line := range slices.Chunk([]byte(content), 57) {
		out.WriteString(base64.StdEncoding.EncodeToString(line) + "\r\n")
	}
	return out.String()
}

// Attachment is a part with its header.
func Attachment(name, content string) string {
	return "Content-Type: application/octet-stream\r\nContent-Disposition: attachment; filename=\"" + name + "\"\r\n" +
		"Content-Transfer-Encoding: base64\r\n\r\n" + Base64(content)
}

// Multipart is a header and a body of parts. Put other fields in front to make a message of it.
func Multipart(parts ...string) string {
	boundary := fmt.Sprintf("=_%08x", crc32.ChecksumIEEE([]byte(strings.Join(parts, ""))))
	return "Content-Type: multipart/mixed; boundary=\"" + boundary + "\"\r\n\r\n--" + boundary + "\r\n" +
		strings.Join(parts, "\r\n--"+boundary+"\r\n") + "\r\n--" + boundary + "--\r\n"
}
