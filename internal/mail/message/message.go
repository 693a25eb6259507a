// Package message holds a mail message the way a filter needs it. Header
// fields keep their order and their exact bytes, since a DKIM signature covers
// them, and are decoded only when someone asks. The body goes to a Spool, so
// that memory does not grow with its size. Lines end in CRLF throughout,
// whatever they ended in at the source.
package message

import (
	"bytes"
	"io"
)

const crlf = "\r\n"

// Message is a header and a body.
type Message struct {
	Header Header
	Body   *Spool // nil when the door sees no body
}

// Reader returns the message as SMTP carries it: the header, a blank line and
// the body. Each reader is independent of the others.
func (m *Message) Reader() io.Reader {
	head := m.Header.appendTo(make([]byte, 0, m.Header.Size()+len(crlf)))
	return io.MultiReader(bytes.NewReader(append(head, crlf...)), m.Body.Reader())
}

// Size is the number of bytes that Reader yields.
func (m *Message) Size() int64 {
	return int64(m.Header.Size()+len(crlf)) + m.Body.Size()
}

// Close releases the body.
func (m *Message) Close() error {
	return m.Body.Close()
}
