package message

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrNotMessage is the error for input that does not start with a header field.
var ErrNotMessage = errors.New("not a mail message")

// Read reads a message as mail programs save it: with LF, CRLF or CR, perhaps
// after an mbox "From " line or a byte order mark, perhaps in UTF-16. A line
// that is no header field starts the body, as it does for Postfix and Exim.
// The caller closes the message.
func Read(r io.Reader) (*Message, error) {
	in, err := decoded(bufio.NewReader(r))
	if err == nil {
		err = skipMarks(in)
	}
	if err == nil {
		in, err = withLineFeeds(in)
	}
	if err != nil {
		return nil, err
	}
	header, stray, err := readHeader(in)
	if err == nil && len(header) == 0 && (len(stray) == 0 || bytes.HasPrefix(stray, []byte("From "))) {
		header, stray, err = readHeader(in) // after a blank or an mbox line
	}
	switch {
	case err != nil:
		return nil, err
	case len(header) == 0 && len(stray) == 0:
		return nil, fmt.Errorf("%w: it has no header", ErrNotMessage)
	case len(header) == 0:
		return nil, fmt.Errorf("%w: it starts with %.40q, not with a header field", ErrNotMessage, trimLineEnd(stray))
	}
	m := &Message{Header: header, Body: NewSpool("")}
	if err := copyLines(m.Body, io.MultiReader(bytes.NewReader(stray), in)); err != nil {
		_ = m.Close()
		return nil, err
	}
	return m, nil
}

// decoded converts UTF-16. Anything else passes untouched, since a body may be in
// any charset and may be signed.
func decoded(in *bufio.Reader) (*bufio.Reader, error) {
	start, err := in.Peek(2)
	if errors.Is(err, io.EOF) {
		return in, nil
	} else if err != nil {
		return nil, err
	}
	var order unicode.Endianness
	switch {
	// A message starts with an ASCII letter, so a zero byte gives UTF-16 away.
	case string(start) == "\xfe\xff", start[0] == 0:
		order = unicode.BigEndian
	case string(start) == "\xff\xfe", start[1] == 0:
		order = unicode.LittleEndian
	default:
		return in, nil
	}
	return bufio.NewReader(transform.NewReader(in, unicode.UTF16(order, unicode.UseBOM).NewDecoder())), nil
}

// skipMarks passes over byte order marks, of which a change of encoding can leave two.
func skipMarks(in *bufio.Reader) error {
	const mark = "\ufeff"
	for {
		start, err := in.Peek(len(mark))
		if errors.Is(err, io.EOF) {
			return nil
		} else if string(start) != mark {
			return err
		}
		_, _ = in.Discard(len(mark)) // it is in the buffer
	}
}

// withLineFeeds converts a file whose lines end in CR alone. In any other file
// a bare CR is text, as it is to the MTA.
func withLineFeeds(in *bufio.Reader) (*bufio.Reader, error) {
	start, err := in.Peek(in.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	// An editor may have added one last LF.
	if start = bytes.TrimSuffix(start, []byte("\n")); bytes.Contains(start, []byte("\n")) || !bytes.Contains(start, []byte("\r")) {
		return in, nil
	}
	return bufio.NewReader(&crLines{in: in}), nil
}

// crLines gives an LF for each CR, and for each CRLF.
type crLines struct {
	in   io.Reader
	last byte
}

func (r *crLines) Read(p []byte) (int, error) {
	n, err := r.in.Read(p)
	out := p[:0]
	for _, c := range p[:n] {
		switch {
		case c == '\r':
			out = append(out, '\n')
		case c != '\n' || r.last != '\r':
			out = append(out, c)
		}
		r.last = c
	}
	return len(out), err
}

// copyLines copies r to w, ending every line in CRLF, the last one too.
func copyLines(w io.Writer, r io.Reader) error {
	var out []byte
	in, last := make([]byte, 32<<10), byte('\n')
	for atEnd := false; !atEnd; {
		n, err := r.Read(in)
		if atEnd = errors.Is(err, io.EOF); err != nil && !atEnd {
			return err
		}
		out, last = appendLines(out[:0], in[:n], last)
		if atEnd && last != '\n' {
			out, last = appendLines(out, []byte("\n"), last)
		}
		if _, err := w.Write(out); err != nil {
			return err
		}
	}
	return nil
}

// appendLines appends chunk with a CR before each bare LF. It takes the byte
// before chunk, and returns the last one.
func appendLines(out, chunk []byte, last byte) ([]byte, byte) {
	for _, c := range chunk {
		if c == '\n' && last != '\r' {
			out = append(out, '\r')
		}
		out, last = append(out, c), c
	}
	return out, last
}
