package tomlfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

type shape uint8

const (
	scalar shape = iota
	array
	table
)

// node is a value and its place in the file.
type node struct {
	pos    Pos
	parent *node
	key    string // in the parent, if that is a table
	shape  shape

	value  any              // of a scalar: string, bool, int64, float64 or time.Time
	items  []*node          // of an array
	fields map[string]*node // of a table

	secret *Secret // of a table that stands for one, once it is decoded
}

// name returns the dotted key that leads to n.
func (n *node) name() string {
	var key toml.Key
	for ; n.parent != nil; n = n.parent {
		if n.parent.shape == table {
			key = append(key, n.key)
		}
	}
	slices.Reverse(key)
	return key.String()
}

// header returns the line that opens the table n, or "" for the top of the file.
func (n *node) header() string {
	switch {
	case n.parent == nil:
		return ""
	case n.parent.shape == array:
		return "[[" + n.name() + "]]"
	}
	return "[" + n.name() + "]"
}

// elements lets a single value stand for a list of one.
func (n *node) elements() []*node {
	if n.shape == array {
		return n.items
	}
	return []*node{n}
}

// describe names the value for the end of "must be …, not …".
func (n *node) describe() string {
	switch n.shape {
	case array:
		return "a list"
	case table:
		return "a table"
	}
	switch value := n.value.(type) {
	case string:
		return fmt.Sprintf("the text %q", value)
	case bool:
		return fmt.Sprint(value)
	case int64:
		return fmt.Sprintf("the number %d", value)
	case float64:
		text := fmt.Sprint(value)
		if strings.Trim(text, "-0123456789") == "" {
			text += ".0"
		}
		return "the number " + text
	}
	return "a date or time"
}
