package message

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestTextIsComposed(t *testing.T) {
	for _, value := range []string{" Cafe\u0301", " =?utf-8?q?Cafe?= =?utf-8?q?=CC=81?="} {
		if got := (Field{"Subject", value}).Text(); got != "Caf\u00e9" {
			t.Errorf("%q reads as %+q", value, got)
		}
	}
}

func TestFoldedField(t *testing.T) {
	for value, want := range map[string]string{
		" 1234567":           " 1234567",
		" 123 567 9":         " 123 567\r\n 9",
		" 123\r\n\t456 89":   " 123\r\n\t456 89",
		" 12345678":          " 1234567\r\n 8",
		" 123456é":           " 123456\r\n é",
		" 1 123456789012345": " 1\r\n 123456789\r\n 012345",
	} {
		if got := (Field{"X", value}).Folded(10).Value; got != want {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func TestFoldingShortensLinesAndLosesNoText(t *testing.T) {
	random, pieces := rand.New(rand.NewPCG(1, 2)), []string{"a", "word", "é", "€", " ", "\t", "\r\n x"}
	visible := func(text string) string { return strings.Join(strings.Fields(text), "") }
	for range 2000 {
		var text string
		for range random.IntN(30) {
			text += pieces[random.IntN(len(pieces))]
		}
		m := &Message{Header: Header{{"X", text}}, Body: NewSpool("")}
		_, _ = io.WriteString(m.Body, text+crlf)
		folded, err := m.Folded(10)
		if err != nil {
			t.Fatal(err)
		}
		got, _ := io.ReadAll(folded.Reader())
		if visible(string(got)) != visible("X:"+text+text) {
			t.Fatalf("%q became %q", text, got)
		}
		for line := range strings.SplitSeq(string(got), crlf) {
			if len(line) > 10 || !utf8.ValidString(line) {
				t.Fatalf("%q has the line %q", got, line)
			}
		}
	}
}
