package mtalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"strconv"
	"time"

	"github.com/postern/postern/internal/task"
)

const (
	pollInterval = 100 * time.Millisecond
	chunkSize    = 64 << 10
	// recallSize is how much before the first position is read for its envelopes.
	recallSize = 1 << 20
	anchorSize = 256
)

// mark is a place in a file, with a checksum of the bytes just before it. Those tell the
// file from any other, also once it has been renamed, copied or compressed.
type mark struct {
	offset int64
	anchor uint32
}

// markAt returns the mark at the end of text, which is at offset in its file.
func markAt(offset int64, text []byte) mark {
	return mark{offset, crc32.ChecksumIEEE(text[max(0, len(text)-anchorSize):])}
}

// The history stores this form, so it must stay readable.
func (m mark) position() Position {
	return Position("file " + strconv.FormatInt(m.offset, 10) + " " + strconv.FormatUint(uint64(m.anchor), 16))
}

func parseMark(p Position) (m mark, ok bool) {
	_, err := fmt.Sscanf(string(p), "file %d %x", &m.offset, &m.anchor)
	return m, err == nil && m.offset >= 0
}

// errElsewhere says that a mark is not in the file: it is another file, or was truncated.
var errElsewhere = errors.New("the place is not in this file")

type fileReader struct {
	*reader
	path    string
	from    Position
	next    mark // where the next line starts
	last    mark // the end of the last line, which may be in an older file
	placed  bool // next is known
	started bool // the log has been open
	midLine bool // next is inside a line that is too long to be an MTA's
	chunk   []byte
}

func followFile(ctx context.Context, r *reader, path string, from Position) {
	f := &fileReader{reader: r, path: path, from: from, chunk: make([]byte, chunkSize)}
	if m, ok := parseMark(from); ok {
		f.next, f.last, f.placed = m, m, true
	}
	for {
		err := f.followUntilRotated(ctx)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			f.placed = true // all of it will be new
			f.warn(err.Error(), `check history.mta_log; a host with no syslog daemon needs "journal" there`)
		case errors.Is(err, fs.ErrPermission):
			f.warn(err.Error(), `add Postern's user to the file's group, on Debian with "adduser postern adm", and restart Postern`)
		case err != nil:
			f.warn(err.Error(), "check history.mta_log")
		}
		if !task.Sleep(ctx, pollInterval) {
			return
		}
	}
}

func (f *fileReader) followUntilRotated(ctx context.Context) error {
	file, info, err := openRegular(f.path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	f.cured()

	switch {
	case !f.placed:
		f.recall(ctx, file, info.Size())
	case !f.holdsNext(file):
		if !f.readRotated(ctx, info) && !f.started {
			f.log.Warn("the place where reading stopped is in neither the MTA's log nor its rotated files, so some deliveries may be missing from the history")
		}
		f.next, f.midLine = mark{}, false
	case !f.started:
		f.recall(ctx, file, f.next.offset)
	}
	f.placed, f.started = true, true

	for {
		// The writer keeps the old file until it is told of the new one. So the old
		// one is finished only when the new one has a line, and is read once more then.
		now, err := os.Stat(f.path)
		replaced := err == nil && !os.SameFile(info, now) && now.Size() > 0
		err = f.readToEnd(ctx, file)
		if err != nil && !errors.Is(err, errElsewhere) {
			return err
		}
		if err != nil || replaced || !task.Sleep(ctx, pollInterval) {
			return nil
		}
	}
}

// openRegular looks first, since opening a pipe would wait for its writer.
func openRegular(path string) (*os.File, fs.FileInfo, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	info, err = file.Stat()
	if err != nil {
		return nil, nil, errors.Join(err, file.Close())
	}
	return file, info, nil
}

// recall lets the parser see the whole lines before end, and moves past them. Their events
// are old, unless reading was to start at a time.
func (f *fileReader) recall(ctx context.Context, file io.ReaderAt, end int64) {
	since, byTime := f.from.since()
	start := max(0, end-recallSize)
	text := make([]byte, end-start)
	n, _ := file.ReadAt(text, start) // a fault will show again, in readToEnd
	at := 0
	for line := range bytes.Lines(text[:bytes.LastIndexByte(text[:n], '\n')+1]) {
		anchored := start == 0 || at >= anchorSize
		at += len(line)
		if !anchored {
			continue
		}
		f.next = markAt(start+int64(at), text[:at])
		events := f.line(string(line[:len(line)-1]))
		if byTime && len(events) > 0 && !events[0].Time.Before(since) {
			f.send(ctx, events, f.last.position(), f.next.position())
		}
		f.last = f.next
	}
}

// readChunk reads from a little before f.next, and returns where in text f.next is.
func (f *fileReader) readChunk(file io.ReaderAt) (text []byte, at int, err error) {
	at = int(min(f.next.offset, anchorSize))
	n, err := file.ReadAt(f.chunk, f.next.offset-int64(at))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, 0, err
	}
	if n < at || markAt(f.next.offset, f.chunk[:at]) != f.next {
		return nil, 0, errElsewhere
	}
	return f.chunk[:n], at, nil
}

func (f *fileReader) holdsNext(file io.ReaderAt) bool {
	_, _, err := f.readChunk(file)
	return err == nil
}

// readToEnd leaves a half-written line for the next time.
func (f *fileReader) readToEnd(ctx context.Context, file io.ReaderAt) error {
	for ctx.Err() == nil {
		text, at, err := f.readChunk(file)
		if err != nil {
			return err
		}
		start := f.next.offset - int64(at)
		end := at + bytes.LastIndexByte(text[at:], '\n') + 1
		if end == at && len(text) == len(f.chunk) {
			f.next, f.midLine = markAt(start+int64(len(text)), text), true
		}
		for line := range bytes.Lines(text[at:end]) {
			at += len(line)
			f.next = markAt(start+int64(at), text[:at])
			if !f.midLine {
				f.readLine(ctx, line[:len(line)-1])
			}
			f.last, f.midLine = f.next, false
		}
		if len(text) < len(f.chunk) {
			break
		}
	}
	return nil
}

func (f *fileReader) readLine(ctx context.Context, line []byte) {
	if events := f.line(string(line)); len(events) > 0 {
		f.send(ctx, events, f.last.position(), f.next.position())
	}
}
