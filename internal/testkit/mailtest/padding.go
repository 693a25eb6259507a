package mailtest

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"fmt"
	"runtime"
	"strings"
)

// Nested puts a part inside so many multiparts.
func Nested(levels int, inside string) string {
	var text strings.Builder
	for i := range levels {
		fmt.Fprintf(&text, "Content-Type: multipart/mixed; boundary=b%d.\r\n\r\n--b%[1]d.\r\n", i)
	}
	return text.String() + inside
}

// ZipBomb is a zip of files that each unpack to 20 MiB of zeros behind a zip's signature.
func ZipBomb(files int) string {
	var packed, out bytes.Buffer
	deflater, _ := flate.NewWriter(&packed, flate.BestSpeed)
	_, _ = deflater.Write(append([]byte("PK\x03\x04"), make([]byte, 20<<20)...))
	_ = deflater.Close()
	w := zip.NewWriter(&out)
	for i := range files {
		file, _ := w.CreateRaw(&zip.FileHeader{Name: fmt.Sprint(i), Method: zip.Deflate, CompressedSize64: uint64(packed.Len()), UncompressedSize64: 4 + 20<<20})
		_, _ = file.Write(packed.Bytes())
	}
	_ = w.Close()
	return out.String()
}

// ZipOfMany has n files of one byte.
func ZipOfMany(n int) string {
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	for i := range n {
		file, _ := w.CreateRaw(&zip.FileHeader{Name: fmt.Sprint(i), CompressedSize64: 1, UncompressedSize64: 1})
		_, _ = file.Write([]byte("x"))
	}
	_ = w.Close()
	return out.String()
}

// Allocated is the bytes that work takes, garbage included. No other test may run beside it.
func Allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}
