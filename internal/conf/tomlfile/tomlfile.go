// Package tomlfile decodes a TOML file strictly, and remembers the line of
// everything in it.
//
// The TOML library checks the syntax and reads the scalars; a second pass over
// the text finds their lines. The result is copied into the caller's structs,
// and each unknown key or unfit value becomes a Problem, so that one run shows
// all that is wrong with a file. Later stages add their own problems to the
// same set, at lines that they take from Where and List.
//
// A field takes part when it has a tag:
//
//	Mixed string `toml:"mixed" enum:"split,divert,notify" doc:"One sentence."`
//
// It may be a string, bool, number, struct, pointer, slice, map with string
// keys, encoding.TextUnmarshaler, or one of this package's types. The fields of
// an embedded struct count as the outer one's. A single value stands for a
// slice of one. A field keeps what it held when its key is absent or faulty,
// which is how defaults are given. Where the code that reads a key supplies its
// default instead, a default tag tells the manual and the schema: it has the value,
// or words that start with "the", or "required". Decoding ignores that tag.
//
// A field of text, or a map of texts, with the tag secret:"true" also takes a [Secret].
//
// If the struct has the key "include", the files that it names are read too.
package tomlfile

import (
	"errors"
	"io/fs"
	"os"
	"reflect"
	"slices"

	"github.com/postern/postern/internal/conf/textfile"
)

// Load reads the file at path into the struct that into points to. An empty
// file is a problem: it is what a full disk or an interrupted save leaves.
func Load(path string, into any, p *Problems) { decodeFile(read(path, p), into, p) }

// Parse is Load for the contents of the file called name, which may be empty.
func Parse(name string, data []byte, into any, p *Problems) {
	if text, ok := decodeText(name, data, p); ok {
		decodeFile(parse(name, text, p), into, p)
	}
}

// read returns a file's tree, or nil after a problem.
func read(path string, p *Problems) *node {
	data, err := os.ReadFile(path)
	if err != nil {
		p.Addf(Pos{File: path}, "cannot read the file: %v", withoutPath(err))
		return nil
	}
	text, ok := decodeText(path, data, p)
	if !ok {
		return nil
	}
	if text == "" {
		p.Addf(Pos{File: path}, "the file is empty")
		return nil
	}
	return parse(path, text, p)
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

func decodeText(name string, data []byte, p *Problems) (string, bool) {
	text, err := textfile.Decode(data)
	if notText, ok := errors.AsType[*textfile.Error](err); ok {
		p.Addf(Pos{File: name, Line: notText.Line}, "%s", notText.Reason)
	}
	return text, err == nil
}

func decodeFile(root *node, into any, p *Problems) {
	if root == nil {
		return
	}
	target := reflect.ValueOf(into).Elem()
	d := newDecoder(p)
	if target.Kind() == reflect.Struct {
		d.topKeys = d.layout(target.Type()).keys()
	}
	if slices.Contains(d.topKeys, includeKey) {
		include(root, p)
	}
	d.decode(root, target, nil)
}
