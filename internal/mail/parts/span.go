package parts

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"iter"
)

// span is a stretch of the body, or of something that was decoded from it.
type span struct {
	source *source
	extent
}

type extent struct{ offset, size int64 }

func (p span) reader() *io.SectionReader { return io.NewSectionReader(p.source, p.offset, p.size) }

func (p span) slice(from, to int64) span {
	return span{p.source, extent{p.offset + from, max(to-from, 0)}}
}

// source counts all that is read from it as work.
type source struct {
	r    io.ReaderAt
	scan *scan
	seen map[extent]bool // the parts that have been read, which a second reading may find again
}

var errTooMuchWork = errors.New("its nesting takes too long to read")

func (s *scan) metered(r io.ReaderAt, size int64) span {
	return span{&source{r, s, map[extent]bool{}}, extent{0, size}}
}

func (r *source) ReadAt(p []byte, offset int64) (int, error) {
	r.scan.work -= int64(len(p))
	if r.scan.work < 0 {
		r.scan.truncate(errTooMuchWork.Error())
		return 0, errTooMuchWork
	}
	return r.r.ReadAt(p, offset)
}

// line is one of a span. Its text is good until the next is read.
type line struct {
	text        []byte // without its end; only the start, if it is longer than any header may be
	start, next int64
	above       int64 // where the text of the line above ends
}

// lines can serve only one loop at a time. It stops where the span cannot be read.
func (s *scan) lines(p span) iter.Seq[line] {
	return func(yield func(line) bool) {
		if s.lineReader == nil {
			s.lineReader = bufio.NewReaderSize(nil, maxPartHeader+1)
		}
		s.lineReader.Reset(p.reader())
		var l line
		for {
			text, err := s.lineReader.ReadSlice('\n')
			l.start, l.next = l.next, l.next+int64(len(text))
			l.text = trimLineEnd(text)
			if errors.Is(err, bufio.ErrBufferFull) {
				l.text = bytes.Clone(text)
			}
			for errors.Is(err, bufio.ErrBufferFull) {
				text, err = s.lineReader.ReadSlice('\n')
				l.next += int64(len(text))
			}
			if l.next == l.start || !yield(l) || err != nil {
				return
			}
			l.above = l.next - int64(len(text)-len(trimLineEnd(text)))
		}
	}
}

func trimLineEnd(text []byte) []byte {
	for _, end := range [...]byte{'\n', '\r'} {
		if len(text) > 0 && text[len(text)-1] == end {
			text = text[:len(text)-1]
		}
	}
	return text
}
