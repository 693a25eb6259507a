package message

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
)

// MaxHeaderBytes is the most that the header of one message may take.
const MaxHeaderBytes = 1 << 20

// MaxHeaderFields is the most fields that the milter keeps, and so the most that
// it asks the MTA to remove. Postfix's cleanup fails at about 10,000 removals.
const MaxHeaderFields = 2000

// ErrHeaderTooLarge is the error for a header over MaxHeaderBytes.
var ErrHeaderTooLarge = errors.New("the message has more than 1 MiB of headers")

// Header is a message's fields, from the top.
type Header []Field

// Get returns the Text of the first field of that name, or "".
func (h Header) Get(name string) string {
	for _, f := range h {
		if f.Is(name) {
			return f.Text()
		}
	}
	return ""
}

// All returns the fields of that name, from the top.
func (h Header) All(name string) []Field {
	var fields []Field
	for _, f := range h {
		if f.Is(name) {
			fields = append(fields, f)
		}
	}
	return fields
}

// Size is the number of bytes that WriteTo writes.
func (h Header) Size() int {
	size := 0
	for _, f := range h {
		size += len(f.Name) + len(":") + len(f.Value) + len(crlf)
	}
	return size
}

// WriteTo writes the fields, without the blank line that follows them.
func (h Header) WriteTo(w io.Writer) (int64, error) {
	n, err := w.Write(h.appendTo(make([]byte, 0, h.Size())))
	return int64(n), err
}

func (h Header) appendTo(b []byte) []byte {
	for _, f := range h {
		b = append(append(b, f.Name...), ':')
		b = append(append(b, f.Value...), crlf...)
	}
	return b
}

// ParseHeader reads fields up to a blank line or the end of raw. Lines may end
// in LF or CRLF. A line that belongs to no field is an error, which comes with
// the fields above it.
func ParseHeader(raw []byte) (Header, error) {
	h, stray, err := readHeader(bufio.NewReader(bytes.NewReader(raw)))
	if err == nil && len(stray) > 0 {
		err = fmt.Errorf("the line %.40q is not a header field", trimLineEnd(stray))
	}
	return h, err
}

// readHeader consumes fields and the blank line after them. If some other line
// ends the header, that line is returned as stray.
func readHeader(r *bufio.Reader) (h Header, stray []byte, err error) {
	var line, value []byte
	for room := MaxHeaderBytes; ; room -= len(line) {
		if line, err = readLine(r, line[:0], room+len(crlf)); err != nil {
			return nil, nil, err
		}
		text := trimLineEnd(line)
		if len(text) > 0 && len(line) > room {
			return nil, nil, ErrHeaderTooLarge
		}
		if len(h) > 0 {
			if len(text) > 0 && (text[0] == ' ' || text[0] == '\t') {
				value = append(append(value, crlf...), text...)
				continue
			}
			h[len(h)-1].Value = string(value)
		}
		if len(text) == 0 {
			return h, nil, nil
		}
		name, rest, ok := cutField(text)
		if !ok {
			return h, line, nil
		}
		h = append(h, Field{Name: name})
		value = append(value[:0], rest...)
	}
}

// readLine appends a line and its ending to buf. It adds nothing at the end of
// the input.
func readLine(r *bufio.Reader, buf []byte, limit int) ([]byte, error) {
	for {
		part, err := r.ReadSlice('\n')
		buf = append(buf, part...)
		switch {
		case len(buf) > limit:
			return nil, ErrHeaderTooLarge
		case err == nil, errors.Is(err, io.EOF):
			return buf, nil
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}

func trimLineEnd(line []byte) []byte {
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
}

// cutField splits the first line of a field. Space before the colon is
// obsolete but legal (RFC 5322 section 4.5), and must not hide a field.
func cutField(line []byte) (name string, value []byte, ok bool) {
	before, value, ok := bytes.Cut(line, []byte(":"))
	name = strings.TrimRight(string(before), blanks)
	return name, value, ok && name != "" && !strings.ContainsFunc(name, notInName)
}
