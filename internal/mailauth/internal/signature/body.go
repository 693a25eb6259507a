package signature

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"sync"
)

const (
	crlf       = "\r\n"
	bufferSize = 16 << 10
)

// BodyHash describes a body in canonical form.
type BodyHash struct {
	Sum    []byte
	Length int64
}

// bodyHasher puts a body in canonical form (§3.4.3, §3.4.4) as it streams by.
// Line ends and space are held back, as counts, until text follows them, since
// both vanish at an end. So no line or run of lines is ever kept in memory.
type bodyHasher struct {
	in  *bufio.Reader
	out *bufio.Writer

	length   int64
	lineEnds int64
	space    bool
}

var bodyHashers = sync.Pool{New: func() any {
	return &bodyHasher{in: bufio.NewReaderSize(nil, bufferSize), out: bufio.NewWriterSize(nil, bufferSize)}
}}

func hashBody(body io.Reader, canon Canon) (BodyHash, error) {
	h := bodyHashers.Get().(*bodyHasher)
	defer func() {
		h.in.Reset(nil)
		*h = bodyHasher{in: h.in, out: h.out}
		bodyHashers.Put(h)
	}()
	hash := sha256.New()
	h.in.Reset(body)
	h.out.Reset(hash)
	if err := h.copyLines(canon); err != nil {
		return BodyHash{}, fmt.Errorf("reading the message's body: %w", err)
	}
	if h.length > 0 || canon == Simple {
		h.emit(crlf)
	}
	_ = h.out.Flush() // a hash takes every write
	return BodyHash{hash.Sum(nil), h.length}, nil
}

// copyLines takes a bare LF for a line end, as the MTA does on sending it.
func (h *bodyHasher) copyLines(canon Canon) error {
	for {
		text, err := h.in.ReadSlice('\n')
		switch {
		case err == nil:
			text = bytes.TrimSuffix(text[:len(text)-1], []byte{'\r'})
		case errors.Is(err, bufio.ErrBufferFull):
			if text[len(text)-1] == '\r' { // its LF may be next
				text = text[:len(text)-1]
				_ = h.in.UnreadByte()
			}
		case !errors.Is(err, io.EOF):
			return err
		}
		if canon == Relaxed {
			h.writeRelaxed(text)
		} else {
			h.write(text)
		}
		if err == nil {
			h.lineEnds++
			h.space = false
		} else if errors.Is(err, io.EOF) {
			return nil
		}
	}
}

// writeRelaxed squeezes runs of space. Most lines have none, and go out whole.
func (h *bodyHasher) writeRelaxed(text []byte) {
	plain := bytes.IndexByte(text, '\t') < 0 && !bytes.Contains(text, []byte("  "))
	for len(text) > 0 {
		if isSpace(text[0]) {
			h.space, text = true, text[1:]
			continue
		}
		end := 0
		if plain {
			end = len(bytes.TrimSuffix(text, []byte{' '}))
		}
		for end < len(text) && !isSpace(text[end]) {
			end++
		}
		h.write(text[:end])
		text = text[end:]
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

// write sends text to the hash, after what was held back for it.
func (h *bodyHasher) write(text []byte) {
	if len(text) == 0 {
		return
	}
	for ; h.lineEnds > 0; h.lineEnds-- {
		h.emit(crlf)
	}
	if h.space {
		h.emit(" ")
		h.space = false
	}
	n, _ := h.out.Write(text)
	h.length += int64(n)
}

func (h *bodyHasher) emit(text string) {
	n, _ := h.out.WriteString(text)
	h.length += int64(n)
}
