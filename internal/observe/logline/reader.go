package logline

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"strings"

	"github.com/postern/postern/internal/policy/door"
)

const (
	maxLine       = 1 << 20
	recordStart   = `{"time":"`
	byteOrderMark = "\ufeff"
	gzipMagic     = "\x1f\x8b"
)

// Reader finds the decisions in a log. Lines may carry prefixes from syslog,
// journalctl or a container runtime, be wrapped in Docker's JSON, and be mixed with
// other programs' lines. A log that logrotate has gzipped is read as it is.
type Reader struct {
	in      io.Reader
	err     error
	damaged int
	dropped int64
	docker  dockerLog
}

// NewReader returns a Reader of in.
func NewReader(in io.Reader) *Reader {
	return &Reader{in: in}
}

// All yields each decision, which the caller may keep. It can be ranged over
// once; check Err afterwards.
func (r *Reader) All() iter.Seq[*door.Decision] {
	return func(yield func(*door.Decision) bool) {
		var in *bufio.Reader
		for in, r.err = unzipped(r.in); r.err == nil; {
			d := r.decode(r.unwrap(r.line(in)))
			if d != nil && !yield(d) {
				return
			}
		}
		for _, unended := range [][]byte{r.docker.stdout, r.docker.stderr} {
			d := r.decode(unended)
			if d != nil && !yield(d) {
				return
			}
		}
	}
}

// Err is the read error that ended All early, if any.
func (r *Reader) Err() error {
	if errors.Is(r.err, io.EOF) {
		return nil
	}
	return r.err
}

// Damaged counts the lines so far that were cut off, garbled or over 1 MiB.
func (r *Reader) Damaged() int { return r.damaged }

// Dropped counts the lines so far that the log itself says are missing.
func (r *Reader) Dropped() int64 { return r.dropped }

func unzipped(raw io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(raw, maxLine)
	start, err := in.Peek(len(gzipMagic))
	if err != nil || string(start) != gzipMagic {
		return in, err
	}
	plain, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	return bufio.NewReaderSize(plain, maxLine), nil
}

// line returns the next line, or nothing in place of one that is too long.
func (r *Reader) line(in *bufio.Reader) []byte {
	line, err := in.ReadSlice('\n')
	r.err = err
	if !errors.Is(err, bufio.ErrBufferFull) {
		return bytes.TrimSpace(line)
	}
	r.damaged++
	for errors.Is(r.err, bufio.ErrBufferFull) {
		_, r.err = in.ReadSlice('\n')
	}
	return nil
}

func (r *Reader) unwrap(line []byte) []byte {
	line = bytes.TrimPrefix(line, []byte(byteOrderMark))
	if !bytes.HasPrefix(line, []byte(dockerStart)) {
		return line
	}
	line, ok := r.docker.unwrap(line)
	if !ok {
		r.damaged++
	}
	return line
}

func (r *Reader) decode(line []byte) *door.Decision {
	record, ok := cutPrefix(line)
	if !ok {
		return nil
	}
	d, ok := r.decodeRecord(record)
	if ok || !looksOurs(string(record)) {
		return d
	}
	r.damaged++
	// A daemon that was killed in mid-line goes on from there when it restarts.
	if next := bytes.LastIndex(record, []byte(recordStart)); next > 0 {
		d, _ = r.decodeRecord(record[next:])
	}
	return d
}

func looksOurs(record string) bool {
	return strings.HasPrefix(record, recordStart) || strings.HasPrefix(recordStart, record) ||
		strings.Contains(record, decisionMark)
}

// decodeRecord gives no decision, and ok, for a sound record of another kind.
func (r *Reader) decodeRecord(record []byte) (d *door.Decision, ok bool) {
	if d, ok := scanDecision(string(record)); ok {
		return d, true
	}
	var head struct {
		Msg string `json:"msg"`
	}
	if err := json.Unmarshal(record, &head); err != nil {
		return nil, false
	}
	switch head.Msg {
	case "decision":
		if err := json.Unmarshal(record, &d); err != nil {
			return nil, false
		}
	case droppedMessage:
		var note struct {
			Lines int64 `json:"lines"`
		}
		if err := json.Unmarshal(record, &note); err != nil {
			return nil, false
		}
		r.dropped += note.Lines
	}
	return d, true
}
