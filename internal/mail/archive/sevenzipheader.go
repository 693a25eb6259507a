package archive

import (
	"math/bits"
	"slices"
	"unicode/utf16"
)

// The marks in a 7z directory.
const (
	idEnd           = 0x00
	idHeader        = 0x01
	idMainStreams   = 0x04
	idFiles         = 0x05
	idPackInfo      = 0x06
	idUnpackInfo    = 0x07
	idSubStreams    = 0x08
	idSize          = 0x09
	idCRC           = 0x0a
	idBlock         = 0x0b
	idUnpackSizes   = 0x0c
	idFilesInBlock  = 0x0d
	idEmptyStream   = 0x0e
	idEmptyFile     = 0x0f
	idName          = 0x11
	idEncodedHeader = 0x17

	maxCoders = 8 // real archives chain up to five
)

// streams says where the packed data is, and which files' bytes it holds.
type streams struct {
	offset int64
	blocks []block
	files  []Entry // those that have data, still without names
}

// block is files that were packed together. The format calls it a folder.
type block struct {
	coders []coder
	size   int64
	hasCRC bool

	outputs int
	inner   []int64 // the outputs that feed another coder
}

type coder struct {
	method     string
	properties []byte
}

func (b block) encrypted() bool {
	return slices.ContainsFunc(b.coders, func(c coder) bool { return c.method == methodAES })
}

// sevenZipHeader reads a directory. After the first error it reads only zeros.
type sevenZipHeader struct {
	rest []byte
	most int // files
	err  error
}

func (h *sevenZipHeader) entries() ([]Entry, error) {
	h.expect(idHeader)
	var s streams
	if h.accept(idMainStreams) {
		s = h.streams()
	}
	if !h.accept(idFiles) {
		h.expect(idEnd)
		if len(s.files) > 0 {
			h.fail(errSevenZip)
		}
		return nil, h.err
	}
	entries := make([]Entry, h.count(h.most))
	var noData, emptyFile []byte
	for id := h.number(); id != idEnd; id = h.number() {
		switch value := h.bytes(h.number()); id {
		case idEmptyStream:
			noData = value
		case idEmptyFile:
			emptyFile = value
		case idName:
			h.name(entries, value)
		}
	}
	empty := 0
	for i := range entries {
		switch e := &entries[i]; {
		case bit(noData, i):
			e.Folder = !bit(emptyFile, empty)
			empty++
		case len(s.files) == 0:
			h.fail(errSevenZip)
		default:
			e.Size, e.Encrypted, s.files = s.files[0].Size, s.files[0].Encrypted, s.files[1:]
		}
	}
	return entries, h.err
}

// name reads names in UTF-16, each with a zero at its end.
func (h *sevenZipHeader) name(entries []Entry, value []byte) {
	if len(value) == 0 || value[0] != 0 { // they are kept elsewhere
		h.fail(errSevenZip)
		return
	}
	var name []uint16
	for value = value[1:]; len(value) >= 2 && len(entries) > 0; value = value[2:] {
		if unit := le.Uint16(value); unit != 0 {
			name = append(name, unit)
			continue
		}
		entries[0].Names = append(entries[0].Names, string(utf16.Decode(name)))
		entries, name = entries[1:], name[:0]
	}
}

func (h *sevenZipHeader) streams() (s streams) {
	if h.accept(idPackInfo) {
		s.offset = h.number()
		packed := h.count(h.most * maxCoders)
		if h.accept(idSize) {
			h.numbers(packed)
		}
		h.checksums(packed)
		h.expect(idEnd)
	}
	if h.accept(idUnpackInfo) {
		s.blocks = h.blocks()
	}
	s.files = h.filesIn(s.blocks)
	h.expect(idEnd)
	return s
}

func (h *sevenZipHeader) blocks() []block {
	h.expect(idBlock)
	blocks := make([]block, h.count(h.most))
	h.expect(0) // they follow here
	for i := range blocks {
		blocks[i] = h.block()
	}
	h.expect(idUnpackSizes)
	for i := range blocks {
		for output, size := range h.numbers(blocks[i].outputs) {
			if !slices.Contains(blocks[i].inner, int64(output)) {
				blocks[i].size = size
			}
		}
	}
	for i, has := range h.checksums(len(blocks)) {
		blocks[i].hasCRC = has
	}
	h.expect(idEnd)
	return blocks
}

func (h *sevenZipHeader) block() (b block) {
	const methodLength, manyStreams, hasProperties = 0x0f, 0x10, 0x20
	inputs := 0
	for range h.count(maxCoders) {
		flags := h.byte()
		c, in, out := coder{method: string(h.bytes(int64(flags & methodLength)))}, 1, 1
		if flags&manyStreams != 0 {
			in, out = h.count(maxCoders), h.count(1)
		}
		if flags&hasProperties != 0 {
			c.properties = h.bytes(h.number())
		}
		b.coders, inputs, b.outputs = append(b.coders, c), inputs+in, b.outputs+out
	}
	for range b.outputs - 1 {
		h.number() // the input that it feeds
		b.inner = append(b.inner, h.number())
	}
	if packed := inputs - len(b.inner); packed > 1 {
		h.numbers(packed)
	}
	return b
}

// filesIn reads how the blocks are cut into files. Unless it is told, each is one file.
func (h *sevenZipHeader) filesIn(blocks []block) (files []Entry) {
	told := h.accept(idSubStreams)
	counts := slices.Repeat([]int{1}, len(blocks))
	if told && h.accept(idFilesInBlock) {
		room := h.most
		for i := range counts {
			counts[i] = h.count(room)
			room -= counts[i]
		}
	}
	hasSizes, unchecked := told && h.accept(idSize), 0
	for i, b := range blocks {
		for n := range counts[i] {
			size := b.size // the last file has what is left
			if hasSizes && n < counts[i]-1 {
				size = min(h.number(), b.size)
			}
			b.size -= size
			files = append(files, Entry{Size: size, Encrypted: b.encrypted()})
		}
		if counts[i] != 1 || !b.hasCRC {
			unchecked += counts[i]
		}
	}
	if told {
		h.checksums(unchecked)
		h.expect(idEnd)
	}
	return files
}

// checksums passes over those of n items, if they come next, and says which items have one.
func (h *sevenZipHeader) checksums(n int) []bool {
	if !h.accept(idCRC) {
		return nil
	}
	all := h.byte() != 0
	var some []byte
	if !all {
		some = h.bytes(int64(n+7) / 8)
	}
	has := make([]bool, n)
	for i := range has {
		has[i] = all || bit(some, i)
		if has[i] {
			h.bytes(4)
		}
	}
	return has
}

func bit(vector []byte, i int) bool { return i/8 < len(vector) && vector[i/8]&(0x80>>(i%8)) != 0 }

func (h *sevenZipHeader) fail(err error) {
	if h.err == nil {
		h.err = err
	}
	h.rest = nil
}

func (h *sevenZipHeader) bytes(n int64) []byte {
	if n > int64(len(h.rest)) {
		h.fail(errSevenZip)
		return nil
	}
	taken := h.rest[:n]
	h.rest = h.rest[n:]
	return taken
}

func (h *sevenZipHeader) byte() byte {
	taken := h.bytes(1)
	if taken == nil {
		return 0
	}
	return taken[0]
}

// number reads one whose first byte has a leading 1 for each byte that follows.
func (h *sevenZipHeader) number() int64 {
	first := h.byte()
	more := bits.LeadingZeros8(^first)
	n := uint64(first&(0xff>>more)) << (8 * more)
	for i, b := range h.bytes(int64(more)) {
		n |= uint64(b) << (8 * i)
	}
	return size(n)
}

func (h *sevenZipHeader) numbers(n int) []int64 {
	numbers := make([]int64, n)
	for i := range numbers {
		numbers[i] = h.number()
	}
	return numbers
}

// count reads a number that memory will be taken for. Each item takes at least a byte.
func (h *sevenZipHeader) count(most int) int {
	n := h.number()
	if n > int64(min(most, len(h.rest))) {
		h.fail(ErrTooLarge)
		return 0
	}
	return int(n)
}

func (h *sevenZipHeader) accept(id byte) bool {
	if len(h.rest) == 0 || h.rest[0] != id {
		return false
	}
	h.rest = h.rest[1:]
	return true
}

func (h *sevenZipHeader) expect(id byte) {
	if !h.accept(id) {
		h.fail(errSevenZip)
	}
}
