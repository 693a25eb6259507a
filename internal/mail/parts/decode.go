package parts

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"sort"
)

// pieceSize is how much of an encoded body is decoded at a time.
const pieceSize = 64 << 10

// headStart is how far the decoded bytes begin ahead of a piece, which they overwrite.
// No decoder gets further ahead than what it has carried over.
const headStart = 8

// decoder appends what a piece of a body stands for. None fails: like mail programs,
// they pass over what makes no sense.
type decoder func(out, piece []byte, c *carry) []byte

// carry is all that a decoder remembers from one piece to the next.
type carry struct {
	bits  uint32
	count uint8 // of the bits; for quoted-printable, a state
	left  uint8 // the bytes that a uuencoded line still has
	begun bool  // that line's length has been read
}

// decodedBody reads a body at any offset. It keeps one piece, and a mark for each of the others.
type decodedBody struct {
	encoded *io.SectionReader
	decode  decoder
	marks   []mark // one a piece, and one for the end

	buffer  []byte
	out     []byte // the start of the buffer
	current int    // the piece in out
}

type mark struct {
	offset int64 // in the decoded body
	carry  carry
}

// encoding is a Content-Transfer-Encoding.
type encoding int

const (
	plain encoding = iota
	inBase64
	quotedPrintable
	uuencode
)

func encodingOf(field string) encoding {
	switch firstWord(field) {
	case "base64":
		return inBase64
	case "quoted-printable":
		return quotedPrintable
	case "x-uuencode", "uuencode", "x-uue", "uue":
		return uuencode
	}
	return plain
}

func (s *scan) decoded(raw span, e encoding) span {
	switch e {
	case inBase64:
		return s.decodeWith(decodeBase64, raw)
	case quotedPrintable:
		return s.decodeWith(decodeQuotedPrintable, raw)
	}
	return raw
}

// decodeWith goes through the body once, to learn its size. It ends where that cannot be read.
func (s *scan) decodeWith(decode decoder, raw span) span {
	b := &decodedBody{encoded: raw.reader(), decode: decode, marks: []mark{{}}, buffer: make([]byte, headStart+min(raw.size, pieceSize))}
	for piece := 0; int64(piece)*pieceSize < raw.size; piece++ {
		next, err := b.load(piece)
		if err != nil {
			break
		}
		b.marks = append(b.marks, next)
	}
	return s.metered(b, b.marks[len(b.marks)-1].offset)
}

func (b *decodedBody) load(piece int) (next mark, err error) {
	in := b.buffer[headStart:]
	b.current = -1
	n, err := b.encoded.ReadAt(in, int64(piece)*pieceSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return mark{}, err
	}
	next = b.marks[piece]
	b.out, b.current = b.decode(b.buffer[:0], in[:n], &next.carry), piece
	next.offset += int64(len(b.out))
	return next, nil
}

func (b *decodedBody) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		piece := sort.Search(len(b.marks), func(i int) bool { return b.marks[i].offset > at }) - 1
		if piece == len(b.marks)-1 {
			return n, io.EOF
		}
		if piece != b.current {
			_, err = b.load(piece)
		}
		if err != nil {
			return n, err
		}
		n += copy(p[n:], b.out[at-b.marks[piece].offset:])
	}
	return n, nil
}

const notBase64 = 0xff

var base64Values = func() (values [256]byte) {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
	for c := range values {
		values[c] = byte(bytes.IndexByte([]byte(alphabet), byte(c))) // -1 gives notBase64
	}
	return values
}()

// decodeBase64 ignores other characters (RFC 2045 6.8), and goes on after padding.
func decodeBase64(out, piece []byte, c *carry) []byte {
	for len(piece) > 0 {
		if c.count == 0 {
			out, piece = decodeWholeGroups(out, piece)
		}
		if len(piece) == 0 {
			break
		}
		if value := base64Values[piece[0]]; value != notBase64 {
			out = c.addSixBits(out, value)
		} else if piece[0] == '=' && c.count != 6 {
			c.count = 0
		}
		piece = piece[1:]
	}
	return out
}

// decodeWholeGroups takes the usual case, up to the first character that is not base64.
func decodeWholeGroups(out, piece []byte) (longer, rest []byte) {
	n, room := len(out), out[:cap(out)]
	for ; len(piece) >= 4 && n+4 <= len(room); n, piece = n+3, piece[4:] {
		w, x, y, z := base64Values[piece[0]], base64Values[piece[1]], base64Values[piece[2]], base64Values[piece[3]]
		if w|x|y|z == notBase64 {
			break
		}
		binary.BigEndian.PutUint32(room[n:], uint32(w)<<26|uint32(x)<<20|uint32(y)<<14|uint32(z)<<8)
	}
	return room[:n], piece
}

func (c *carry) addSixBits(out []byte, value byte) []byte {
	c.bits, c.count = c.bits<<6|uint32(value), c.count+6
	if c.count < 8 {
		return out
	}
	c.count -= 8
	return append(out, byte(c.bits>>c.count))
}

// The states of quoted-printable.
const (
	inText = iota
	afterEquals
	afterDigit // carry.bits has it
	inSoftBreak
)

// decodeQuotedPrintable follows RFC 2045 6.7. A stray "=" stands for itself.
func decodeQuotedPrintable(out, piece []byte, c *carry) []byte {
	for len(piece) > 0 {
		switch next := piece[0]; {
		case c.count == inText:
			text, rest, found := bytes.Cut(piece, []byte("="))
			out, piece = append(out, text...), rest
			if found {
				c.count = afterEquals
			}
			continue
		case c.count == afterDigit && isHex(next):
			out, c.count = append(out, hexByte(byte(c.bits), next)), inText
		case c.count == afterDigit:
			out, c.count = append(out, '=', byte(c.bits)), inText
			continue
		case c.count == afterEquals && isHex(next):
			c.bits, c.count = uint32(next), afterDigit
		case next == '\n':
			c.count = inText
		case next == ' ', next == '\t', next == '\r':
			c.bits, c.count = uint32(next), inSoftBreak
		case c.count == inSoftBreak:
			out, c.count = append(out, '=', byte(c.bits)), inText
			continue
		default:
			out, c.count = append(out, '='), inText
			continue
		}
		piece = piece[1:]
	}
	return out
}

func isHex(c byte) bool { return '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'f' }

func hexByte(high, low byte) byte { return (high&0xf+high>>6*9)<<4 | (low&0xf + low>>6*9) }
