// Package source is where the entries of lists and tables come from. Each kind
// of source has one file here, or a package of its own if it needs a driver, and
// one Type among those that package setup hands to the lists.
//
// A Source gives a Copy of what it holds. The entries of most copies are taken
// into memory. A copy may instead be a Table, which is asked for each value.
package source

import (
	"context"
	"hash/maphash"
	"iter"
)

// Type is a kind of source.
type Type struct {
	Prefix string // as in "file:"
	Access Access
	// NoTrust keeps a Whole source out of the lists that grant relay or trust.
	NoTrust bool
	// New checks what follows the prefix, and reads nothing. A source is for a
	// table of two columns, or else for a list of one.
	New func(spec string, twoColumns bool) (Source, error)
}

// Access says how a source's entries are reached.
type Access int

const (
	// Whole sources give all of their entries, so that a guard can judge them.
	Whole Access = iota
	// ByKey sources give a Table. It is asked for an address whole, then without
	// its tag, then as @domain, then as domain, and for any other value as it is.
	ByKey
	// ByValue sources give a Table that does its own matching, as a file of
	// patterns does. It is asked once, for the whole value.
	ByValue
)

// Source is one file, key or table. Its methods are not called concurrently.
// They are given the Mark of the copy in force, which is zero if there is none,
// and return no copy and no error to leave that one as it is.
type Source interface {
	// Name is the prefix and the spec. Sources of one name are the same source.
	Name() string
	// Read is called when a policy is loaded. An error stops the load, unless it
	// is an Outage or there is a Damaged copy.
	Read(ctx context.Context, inForce Mark) (*Copy, error)
	// Poll is called once a second after that, and waits no longer than ctx.
	Poll(ctx context.Context, inForce Mark) (*Copy, error)
}

// Table is asked while mail waits, and concurrently. It must bound its own time,
// and must fail rather than call a key absent that it could not look up.
type Table interface {
	Lookup(ctx context.Context, key string) (value string, found bool, err error)
}

// Copy is what a source held at one moment. It has Rows, or Open, or else Text.
type Copy struct {
	Mark
	Path string // of the file that line numbers refer to

	Text []byte                    // a file as it was saved
	Rows iter.Seq2[string, string] // each entry and its second column
	// Indexed says that Text is in the form of postmap(1): a key and a value on each of its Lines.
	Indexed bool
	// Open is called once for each new Digest. A *textfile.Error gives a line.
	Open func() (Table, error)

	// Absent says that the copy is empty in a way that looks like an accident,
	// and how to empty the source on purpose.
	Absent error
	// Damaged says that the copy seems to be a part only, so the one in force stays.
	Damaged error
	// Growing is true if the source is still being added to.
	Growing bool
}

// Mark is what is remembered of a copy, for its source to compare the next with.
type Mark struct {
	Digest uint64 // never zero, and equal for equal copies
	Size   int    // in a unit of the source's choice
	closed bool   // the text ends with a line break
}

// Outage is the error of a server that cannot be reached. Postern starts without
// that source, since it has to run in order to answer 4xx.
type Outage struct{ Err error }

func (o Outage) Error() string { return o.Err.Error() }
func (o Outage) Unwrap() error { return o.Err }

var seed = maphash.MakeSeed()
