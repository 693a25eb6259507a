package message

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
)

// Incoming is a message as an SMTP server receives it. All of it is kept, however
// large its header is, since it may have to be delivered.
type Incoming struct {
	Message
	// Overflow has the fields that Header has no room for. It is nil if all fit.
	Overflow *Spool

	headerSize int64
}

// Receive reads the data of an SMTP transaction. Unlike Read, it takes any bytes
// for a message and guesses at no encoding. A line that is no header field starts
// the body. Fields named unchecked are left out of Overflow, where nobody could
// check them. The caller closes the result.
func Receive(r io.Reader, unchecked string) (*Incoming, error) {
	m, in := &Incoming{Message: Message{Body: NewSpool("")}}, bufio.NewReader(r)
	stray, err := m.readHeader(in, unchecked)
	if err == nil {
		err = copyLines(m.Body, io.MultiReader(bytes.NewReader(stray), in))
	}
	if err != nil {
		_ = m.Close()
		return nil, err
	}
	return m, nil
}

// readHeader works on pieces of lines, so that no line's length costs memory. It
// returns what it has read of the body.
func (m *Incoming) readHeader(in *bufio.Reader, unchecked string) (stray []byte, err error) {
	var name string  // of the field that is being read
	var field []byte // what is not yet stored of it
	for last, atEnd := byte('\n'), false; !atEnd; {
		piece, err := in.ReadSlice('\n')
		atEnd = errors.Is(err, io.EOF)
		if err != nil && !atEnd && !errors.Is(err, bufio.ErrBufferFull) {
			return nil, err
		}
		isFold := name != "" && len(piece) > 0 && (piece[0] == ' ' || piece[0] == '\t')
		if last == '\n' && !isFold {
			m.keep(field)
			next, _, isField := cutField(piece)
			if len(trimLineEnd(piece)) == 0 {
				return nil, nil
			} else if !isField {
				return slices.Clone(piece), nil
			}
			name, field = next, field[:0]
		}
		field, last = appendLines(field, piece, last)
		if atEnd && last != '\n' {
			field, last = appendLines(field, []byte("\n"), last)
		}
		if m.Overflow == nil && (m.headerSize+int64(len(field)) > MaxHeaderBytes || len(m.Header) == MaxHeaderFields) {
			m.Overflow = NewSpool("")
		}
		if m.Overflow == nil {
			continue
		}
		if !(Field{Name: name}).Is(unchecked) {
			_, err := m.Overflow.Write(field)
			if err != nil {
				return nil, err
			}
		}
		m.headerSize += int64(len(field))
		field = field[:0]
	}
	m.keep(field)
	return nil, nil
}

func (m *Incoming) keep(field []byte) {
	name, value, isField := cutField(bytes.TrimSuffix(field, []byte(crlf)))
	if isField {
		m.Header = append(m.Header, Field{Name: name, Value: string(value)})
		m.headerSize += int64(len(field))
	}
}

// Size counts the whole message, with CRLF line ends.
func (m *Incoming) Size() int64 { return m.headerSize + int64(len(crlf)) + m.Body.Size() }

// Edited returns the message with add on top, and without the fields of Header
// whose indexes are in remove, which is sorted.
func (m *Incoming) Edited(add Header, remove []int) io.Reader {
	header := slices.Clone(add)
	for i, field := range m.Header {
		_, removed := slices.BinarySearch(remove, i)
		if !removed {
			header = append(header, field)
		}
	}
	return io.MultiReader(bytes.NewReader(header.appendTo(nil)), m.Overflow.Reader(), bytes.NewReader([]byte(crlf)), m.Body.Reader())
}

// Close releases the message.
func (m *Incoming) Close() error { return errors.Join(m.Overflow.Close(), m.Body.Close()) }
