package message

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestReceiveKeepsAnyData(t *testing.T) {
	long := "A: " + strings.Repeat("x", 4092) + "\r\n" // its CR ends a buffer
	huge := "B: " + strings.Repeat("x", MaxHeaderBytes) + "\r\n"
	full := strings.Repeat("A: 1\r\n", MaxHeaderFields)
	for name, c := range map[string]struct {
		data, want string // no want: the data, unchanged
		fields     int
		overflows  bool
	}{
		"plain":           {data: "A: 1\r\n\t2\r\nB:\r\n\r\nC: 3\r\n", fields: 2},
		"LF":              {data: "A: 1\n 2\n\nbody", want: "A: 1\r\n 2\r\n\r\nbody\r\n", fields: 1},
		"nothing":         {want: "\r\n"},
		"no body":         {data: "A: 1", want: "A: 1\r\n\r\n", fields: 1},
		"no header":       {data: " hello\r\nA: 1\r\n", want: "\r\n hello\r\nA: 1\r\n"},
		"empty header":    {data: "\r\nA: 1\r\n"},
		"stray line":      {data: "A: 1\r\nhello\r\nB: 2\r\n", want: "A: 1\r\n\r\nhello\r\nB: 2\r\n", fields: 1},
		"not UTF-16":      {data: "\x00A\r\n", want: "\r\n\x00A\r\n"},
		"long line":       {data: long + "B: 2\r\n\r\n", fields: 2},
		"all the fields":  {data: full + "\r\n", fields: MaxHeaderFields},
		"one field more":  {data: full + "B: 2\r\n\r\nbody\r\n", fields: MaxHeaderFields, overflows: true},
		"too many bytes":  {data: "A: 1\r\n" + huge + "C: 3\r\n\r\nbody\r\n", fields: 1, overflows: true},
		"unchecked field": {data: "X: 1\r\n" + huge + "x : 2\r\n 3\r\nC: 4\r\n\r\n", want: "X: 1\r\n" + huge + "C: 4\r\n\r\n", fields: 1, overflows: true},
	} {
		m, err := Receive(strings.NewReader(c.data), "X")
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if c.want == "" {
			c.want = c.data
		}
		got, err := io.ReadAll(m.Edited(nil, nil))
		if err != nil || string(got) != c.want || len(m.Header) != c.fields || (m.Overflow != nil) != c.overflows {
			t.Errorf("%s: got %.60q with %d fields, overflow %t, %v", name, got, len(m.Header), m.Overflow != nil, err)
		}
		if want := max(len(c.data), len(c.want)); m.Size() != int64(want) {
			t.Errorf("%s: the size is %d, want %d", name, m.Size(), want)
		}
		_ = m.Close()
	}
}

func TestReceiveTakesNoPartForTheWhole(t *testing.T) {
	for _, part := range []string{"", "A: 1", "A: 1\r\n", "hello", "A: 1\r\n\r\nbody"} {
		_, err := Receive(io.MultiReader(strings.NewReader(part), iotest.ErrReader(io.ErrUnexpectedEOF)), "X")
		if !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%q: got %v", part, err)
		}
	}
}
