package policyd

import (
	"bytes"
	"fmt"
	"io"
)

const (
	maxRequest = 64 << 10
	// maxEximRequest has room for 64 KiB of headers, maxEximRecipients and the parts' names, in base64.
	maxEximRequest = 1 << 20
	// usualRequest is all that an idle connection keeps. Postfix sends about 600 bytes.
	usualRequest = 4 << 10
	// usualLines is likewise twice the lines that Postfix sends.
	usualLines = 64
)

// reader cuts a stream into requests.
type reader struct {
	source  io.Reader
	usual   []byte
	pending []byte // read, and not yet part of a whole request
	checked int    // how much of pending is whole lines
	lines   []line // those lines
	request request
}

// line is where the "=" and the line feed of a line are in its request.
type line struct{ equals, end int32 }

func newReader(source io.Reader) *reader {
	usual := make([]byte, 0, usualRequest)
	return &reader{source: source, usual: usual, pending: usual}
}

// next returns a request that is good until the next call. A stream that ends
// between two requests, for whatever reason, gives io.EOF.
func (r *reader) next() (*request, error) {
	r.request = request{}
	if r.lines = r.lines[:0]; cap(r.lines) > usualLines {
		r.lines = nil
	}
	for {
		whole, err := r.scan()
		switch limit := r.limit(); {
		case err != nil:
			return nil, err
		case r.checked > limit, !whole && len(r.pending) >= limit:
			return nil, fmt.Errorf("the request is larger than %d KiB", limit>>10)
		case whole:
			return &r.request, r.request.parse(r.take(), r.lines)
		}
		if err := r.fill(); err != nil {
			return nil, err
		}
	}
}

func (r *reader) limit() int {
	if bytes.HasPrefix(r.pending, []byte(eximFirstLine)) {
		return maxEximRequest
	}
	return maxRequest
}

// scan looks for the empty line. It checks the lines on its way, so that a peer
// that speaks another protocol is not waited for.
func (r *reader) scan() (whole bool, err error) {
	for {
		start, rest := r.checked, r.pending[r.checked:]
		end := bytes.IndexByte(rest, '\n')
		if end < 0 {
			return false, nil
		}
		if r.checked += end + 1; end == 0 {
			return true, nil
		}
		equals := bytes.IndexByte(rest[:end], '=')
		if equals < 1 {
			return false, fmt.Errorf("%.40q is not name=value", rest[:end])
		}
		r.lines = append(r.lines, line{int32(start + equals), int32(start + end)})
	}
}

// take makes the one copy of a request, of which its values are slices.
func (r *reader) take() string {
	text := string(r.pending[:r.checked-1])
	r.pending, r.checked = append(r.usual, r.pending[r.checked:]...), 0
	return text
}

func (r *reader) fill() error {
	have := len(r.pending)
	if have == cap(r.pending) {
		r.pending = append(make([]byte, 0, 2*have), r.pending...)
	}
	n, err := r.source.Read(r.pending[have:cap(r.pending)])
	r.pending = r.pending[:have+n]
	switch {
	case n > 0 || err == nil:
		return nil
	case have == 0:
		return io.EOF
	case err == io.EOF:
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("the request ends after %d bytes: %w", have, err)
}
