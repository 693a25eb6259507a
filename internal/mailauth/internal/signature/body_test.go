package signature

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"
)

var (
	spaces        = regexp.MustCompile("[ \t]+")
	trailingSpace = regexp.MustCompile(" (\n|$)")
)

// checkBody compares the stream with RFC 6376 §3.4 applied to the whole body.
func checkBody(t *testing.T, body string) {
	for _, canon := range []Canon{Simple, Relaxed} {
		text := strings.ReplaceAll(body, crlf, "\n")
		if canon == Relaxed {
			text = trailingSpace.ReplaceAllString(spaces.ReplaceAllString(text, " "), "$1")
		}
		if text = strings.TrimRight(text, "\n"); text != "" || canon == Simple {
			text = strings.ReplaceAll(text+"\n", "\n", crlf)
		}
		want := sha256.Sum256([]byte(text))
		got, err := hashBody(iotest.HalfReader(strings.NewReader(body)), canon)
		if err != nil || !bytes.Equal(got.Sum, want[:]) || got.Length != int64(len(text)) {
			t.Fatalf("%s, %.200q: %d bytes, want %d (%v)", canon, body, got.Length, len(text), err)
		}
	}
}

func TestBodyAcrossBufferEnds(t *testing.T) {
	random := rand.New(rand.NewPCG(6376, 1))
	pieces := []string{"a", " ", "\t", "\r", "\n", crlf}
	for i := range 2000 {
		var body string
		if i%10 == 0 {
			body = strings.Repeat(pieces[random.IntN(2)], bufferSize-random.IntN(5))
		}
		for range random.IntN(12) {
			body += pieces[random.IntN(len(pieces))]
		}
		checkBody(t, body)
	}
}

func TestBodyReadError(t *testing.T) {
	failure := errors.New("disk")
	if _, err := hashBody(iotest.ErrReader(failure), Simple); !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
}

func FuzzBody(f *testing.F) {
	f.Add("")
	f.Add(" C \r\nD \t E\r\n\r\n\r\n")
	f.Fuzz(checkBody)
}
