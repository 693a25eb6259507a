package archive

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/ulikunitz/xz/lzma"
)

// 7z is read here and not by github.com/bodgit/sevenzip, which allocates whatever a
// count in the header asks for. Running out of memory is no panic that could be
// recovered from. The layout is that of 7zFormat.txt in 7-Zip's source.

const (
	sevenZipSignature = "7z\xbc\xaf\x27\x1c"
	sevenZipStartSize = 32

	methodCopy  = "\x00"
	methodLZMA  = "\x03\x01\x01"
	methodLZMA2 = "\x21"
	methodAES   = "\x06\xf1\x07\x01"
)

var errSevenZip = errors.New("the 7z archive's directory is damaged, or of an unknown kind")

func listSevenZip(r *io.SectionReader, most int) ([]Entry, error) {
	at, err := (&finder{r: r}).next(sevenZipSignature, 0)
	if errors.Is(err, io.EOF) {
		return nil, ErrNotArchive
	} else if err != nil {
		return nil, err
	}
	var start [sevenZipStartSize]byte
	err = readAt(r, start[:], at)
	if err != nil {
		return nil, err
	}
	at += sevenZipStartSize
	data := io.NewSectionReader(r, at, r.Size()-at) // all offsets count from here
	offset, length := size(le.Uint64(start[12:])), size(le.Uint64(start[20:]))
	if length == 0 && data.Size() == 0 {
		return nil, nil // an empty archive
	}
	raw, err := readDirectory(io.NewSectionReader(data, offset, length), length)
	if err != nil {
		return nil, err
	}

	h := &sevenZipHeader{rest: raw, most: most}
	if h.accept(idEncodedHeader) {
		h.rest, err = unpackHeader(data, h.streams())
		if err != nil {
			return nil, errors.Join(h.err, err)
		}
	}
	return h.entries()
}

func readDirectory(r io.Reader, length int64) ([]byte, error) {
	if length > maxDirectory {
		return nil, ErrTooLarge
	}
	raw, err := io.ReadAll(io.LimitReader(r, length))
	if err == nil && int64(len(raw)) < length {
		err = io.ErrUnexpectedEOF
	}
	return raw, err
}

// unpackHeader reads a directory that is itself packed, as most are.
func unpackHeader(data *io.SectionReader, s streams) ([]byte, error) {
	switch {
	case slices.ContainsFunc(s.blocks, block.encrypted):
		return nil, ErrEncrypted
	case len(s.blocks) != 1 || len(s.blocks[0].coders) != 1:
		return nil, errSevenZip
	case s.blocks[0].size > maxDirectory:
		return nil, ErrTooLarge
	}
	c, length := s.blocks[0].coders[0], s.blocks[0].size
	// No match can reach back further than the directory is long, whatever the archive asks for.
	window := max(int(length), lzma.MinDictCap)
	var r io.Reader = bufio.NewReader(io.NewSectionReader(data, s.offset, 2*maxDirectory))
	var err error
	switch {
	case c.method == methodCopy:
	case c.method == methodLZMA2:
		r, err = lzma.Reader2Config{DictCap: window}.NewReader2(r)
	case c.method == methodLZMA && len(c.properties) > 0 && smallModel(c.properties[0]):
		head := le.AppendUint64(le.AppendUint32([]byte{c.properties[0]}, uint32(window)), uint64(length))
		r, err = lzma.ReaderConfig{DictCap: window}.NewReader(bufio.NewReader(io.MultiReader(bytes.NewReader(head), r)))
	default:
		err = errSevenZip
	}
	if err != nil {
		return nil, err
	}
	return readDirectory(r, length)
}

// smallModel reports whether LZMA's lc and lp are within what LZMA2 allows. Each step doubles a table.
func smallModel(properties byte) bool { return properties%9+properties/9%5 <= 4 }
