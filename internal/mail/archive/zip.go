package archive

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// The sections are those of PKWARE's APPNOTE.TXT.
const (
	zipLocalHeader    = "PK\x03\x04" // 4.3.7
	zipLocalSize      = 30
	zipDirectoryEntry = "PK\x01\x02" // 4.3.12
	zip64End          = "PK\x06\x06" // 4.3.14
	zip64EndSize      = 56
	zipUnicodePath    = 0x7075 // 4.6.9

	// zipTailEntries fit in the 66 KiB that are searched for the directory's end, and so are read twice.
	zipTailEntries = 1500

	zipEncrypted  = 1 << 0 // 4.4.4
	zipSizeBehind = 1 << 3
)

var le = binary.LittleEndian

// zipListing reads both of a zip's lists. Most programs go by the directory at its
// end, but some go by the header in front of each file, and the two need not agree.
type zipListing struct {
	r       *io.SectionReader
	entries []Entry
	byData  map[int64]zipPlace // by the offset of a file's data
	read    int                // bytes of names and extra fields in front of files
}

type zipPlace struct {
	index  int // in entries
	packed int64
}

func listZip(r *io.SectionReader, most int) ([]Entry, error) {
	z := &zipListing{r: r, byData: map[int64]zipPlace{}}
	directoryErr := z.readDirectory(most)
	localErr := z.readLocalHeaders(most)
	if len(z.entries) == 0 && localErr == nil && errors.Is(directoryErr, zip.ErrFormat) {
		return nil, ErrNotArchive
	}
	return z.entries, errors.Join(directoryErr, localErr)
}

func (z *zipListing) readDirectory(most int) error {
	source := &rationed{r: &entryCounter{z.r, most + zipTailEntries}, left: maxDirectory}
	directory, err := zip.NewReader(source, z.r.Size())
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return err
	}
	// Enough to read each file, unless files share their data as those of a zip bomb do.
	source.r, source.left = z.r, 2*z.r.Size()
	for _, f := range directory.File[:min(len(directory.File), most+1)] {
		entry := zipEntry(f.Name, f.Extra, f.Flags, f.UncompressedSize64)
		if !entry.Encrypted && (f.Method == zip.Store || f.Method == zip.Deflate) {
			entry.Open = f.Open
		}
		offset, err := f.DataOffset()
		if err == nil {
			z.byData[offset] = zipPlace{len(z.entries), size(f.CompressedSize64)}
		}
		z.entries = append(z.entries, entry)
	}
	return nil
}

// entryCounter stops archive/zip before it has made room for far more files than are
// wanted, which it would even do on the word of one record.
type entryCounter struct {
	r    io.ReaderAt
	left int
}

func (c *entryCounter) ReadAt(p []byte, offset int64) (int, error) {
	n, err := c.r.ReadAt(p, offset)
	c.left -= bytes.Count(p[:n], []byte(zipDirectoryEntry))
	claimsTooMany := n == zip64EndSize && bytes.HasPrefix(p, []byte(zip64End)) && size(le.Uint64(p[32:])) > int64(c.left)+zipTailEntries
	if c.left < 0 || claimsTooMany {
		return 0, ErrTooLarge
	}
	return n, err
}

func (z *zipListing) readLocalHeaders(most int) error {
	headers := finder{r: z.r}
	for at := int64(0); len(z.entries) <= most; {
		start, err := headers.next(zipLocalHeader, at)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		at, err = z.readLocalHeader(start)
		if err != nil {
			return err
		}
	}
	return nil
}

// readLocalHeader returns where to look for the next.
func (z *zipListing) readLocalHeader(start int64) (next int64, err error) {
	var fixed [zipLocalSize]byte
	err = readAt(z.r, fixed[:], start)
	if err != nil {
		return 0, err
	}
	flags, nameSize := le.Uint16(fixed[6:]), int(le.Uint16(fixed[26:]))
	rest := make([]byte, nameSize+int(le.Uint16(fixed[28:])))
	z.read += len(rest)
	if z.read > maxDirectory {
		return 0, ErrTooLarge
	}
	err = readAt(z.r, rest, start+zipLocalSize)
	if err != nil {
		return 0, err
	}
	unpacked := le.Uint32(fixed[22:]) % math.MaxUint32 // which says that the size is elsewhere
	local := zipEntry(string(rest[:nameSize]), rest[nameSize:], flags, uint64(unpacked))
	data := start + zipLocalSize + int64(len(rest))

	place, listed := z.byData[data]
	if listed {
		entry := &z.entries[place.index]
		entry.Names = append(entry.Names, local.Names...)
		entry.Folder, entry.Encrypted = entry.Folder && local.Folder, entry.Encrypted || local.Encrypted
	} else {
		z.entries = append(z.entries, local)
	}
	if flags&zipSizeBehind == 0 && (!listed || int64(le.Uint32(fixed[18:])) < place.packed) {
		place.packed = int64(le.Uint32(fixed[18:]))
	}
	return data + place.packed, nil
}

func zipEntry(name string, extra []byte, flags uint16, unpacked uint64) Entry {
	if !utf8.ValidString(name) { // appendix D; many write UTF-8 without setting its flag
		name, _ = charmap.CodePage437.NewDecoder().String(name) // every byte has a character
	}
	entry := Entry{Names: []string{name}, Size: size(unpacked), Encrypted: flags&zipEncrypted != 0}
	entry.Folder = unpacked == 0 && strings.HasSuffix(strings.ReplaceAll(name, `\`, "/"), "/")
	for len(extra) >= 4 {
		id, field := le.Uint16(extra), extra[4:min(4+int(le.Uint16(extra[2:])), len(extra))]
		// The field's checksum of the name is ignored, since not every program checks it.
		if id == zipUnicodePath && len(field) > 5 {
			entry.Names = append(entry.Names, string(field[5:]))
		}
		extra = extra[4+len(field):]
	}
	slices.Reverse(entry.Names) // the best first
	return entry
}
