package archive

import (
	"errors"
	"io"
	"io/fs"

	"github.com/nwaples/rardecode/v2"
)

const rarName = "archive.rar"

// listRar uses the library's List, since its Reader makes a window of any size that
// a file's header asks for.
func listRar(r *io.SectionReader) ([]Entry, error) {
	_, err := (&finder{r: r}).next("Rar!\x1a\x07", 0)
	if errors.Is(err, io.EOF) {
		return nil, ErrNotArchive
	}
	// The library keeps up to 16 bytes for each that it reads, hence the smaller share.
	volume := rarVolume{io.NewSectionReader(&rationed{r: r, left: maxDirectory / 2}, 0, r.Size())}
	files, err := rardecode.List(rarName, rardecode.FileSystem(volume), rardecode.BufferSize(64))
	if errors.Is(err, rardecode.ErrArchiveEncrypted) {
		return nil, ErrEncrypted
	}
	entries := make([]Entry, len(files))
	for i, f := range files {
		entries[i] = Entry{Names: []string{f.Name}, Size: max(f.UnPackedSize, 0), Folder: f.IsDir, Encrypted: f.Encrypted}
	}
	return entries, err
}

// rarVolume is a file system with one file, and that file. The library never sees the disk.
type rarVolume struct{ *io.SectionReader }

func (v rarVolume) Open(name string) (fs.File, error) {
	if name != rarName {
		return nil, fs.ErrNotExist
	}
	return v, nil
}

func (rarVolume) Stat() (fs.FileInfo, error) { return nil, fs.ErrInvalid }

func (rarVolume) Close() error { return nil }
