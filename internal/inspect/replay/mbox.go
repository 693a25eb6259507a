package replay

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"

	"github.com/postern/postern/internal/mail/message"
)

const (
	mboxMark      = "From "
	byteOrderMark = "\ufeff"
)

// separator wants a time too, since some programs leave a body's "From " lines unquoted (RFC 4155).
var separator = regexp.MustCompile(`^From \S* .*\d:\d\d`)

func isMbox(in *bufio.Reader) bool {
	start, _ := in.Peek(4*len(byteOrderMark) + len(mboxMark)) // an error comes again on reading
	return bytes.HasPrefix(bytes.TrimLeft(start, byteOrderMark), []byte(mboxMark))
}

// splitMbox hands each message to each, with the number and sender of its
// "From " line. A message may be of any size, and a line of any length.
func splitMbox(in *bufio.Reader, each func(line int, sender string, text io.Reader)) error {
	s := mboxSplitter{each: each}
	for number, atStart := 1, true; ; {
		piece, err := in.ReadSlice('\n')
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
			return errors.Join(err, s.text.Close())
		}
		if failed := s.add(piece, number, atStart); failed != nil || errors.Is(err, io.EOF) {
			return errors.Join(failed, s.end())
		}
		if atStart = err == nil; atStart {
			number++
		}
	}
}

type mboxSplitter struct {
	each func(line int, sender string, text io.Reader)

	line     int // 0 before the first message
	sender   string
	text     *message.Spool
	buffered *bufio.Writer
	blank    []byte // a blank line, held back since the one before a separator is no part of the message
}

func (s *mboxSplitter) add(piece []byte, number int, atStart bool) error {
	if s.line == 0 || len(s.blank) > 0 && separator.Match(piece) {
		return s.begin(bytes.TrimLeft(piece, byteOrderMark), number)
	}
	if len(piece) == 0 {
		return nil
	}
	_, _ = s.buffered.Write(s.blank) // an error stays, for the next Write or Flush
	s.blank = s.blank[:0]
	switch {
	case atStart && len(bytes.TrimRight(piece, "\r\n")) == 0:
		s.blank = append(s.blank, piece...)
		return nil
	case atStart && piece[0] == '>' && bytes.HasPrefix(bytes.TrimLeft(piece, ">"), []byte(mboxMark)):
		piece = piece[1:]
	}
	_, err := s.buffered.Write(piece)
	return err
}

func (s *mboxSplitter) begin(fromLine []byte, number int) error {
	err := s.end()
	s.line, s.sender, s.blank, s.text = number, "", s.blank[:0], message.NewSpool("")
	s.buffered = bufio.NewWriter(s.text)
	if words := bytes.Fields(fromLine); len(words) > 1 {
		s.sender = string(words[1])
	}
	return err
}

func (s *mboxSplitter) end() error {
	if s.line == 0 {
		return nil
	}
	err := s.buffered.Flush()
	if err == nil {
		s.each(s.line, s.sender, s.text.Reader())
	}
	return errors.Join(err, s.text.Close())
}
