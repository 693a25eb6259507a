package tomlfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const includeKey = "include"

// include merges the files that root names into it, so that the rest of the
// package sees one tree whose nodes know their own files.
func include(root *node, p *Problems) {
	for _, path := range patternsOf(root).files(p) {
		tree := read(path, p)
		if tree == nil {
			continue
		}
		if nested := tree.fields[includeKey]; nested != nil {
			p.Addf(nested.pos, "only the main file can have include")
			continue
		}
		tree.markIncluded(root.pos.File)
		root.merge(tree, p)
	}
}

// Includes is the include key of a main file.
type Includes List

// ReadIncludes is for watching a file, and so passes over its mistakes.
func ReadIncludes(path string) Includes { return patternsOf(read(path, new(Problems))) }

// Files returns the files that are included now.
func (patterns Includes) Files() []string { return patterns.files(new(Problems)) }

// patternsOf leaves the mistakes in the key to be found when the tree is decoded.
func patternsOf(root *node) Includes {
	if root == nil || root.fields[includeKey] == nil {
		return nil
	}
	return Includes(newDecoder(new(Problems)).list(root.fields[includeKey], nil))
}

func (patterns Includes) files(p *Problems) []string {
	var files []string
	taken := map[string]bool{}
	for _, pattern := range patterns {
		taken[pattern.Pos.Resolve(filepath.Base(pattern.Pos.File))] = true // "*.toml" matches the main file
		matches, err := expand(filepath.Dir(pattern.Pos.File), pattern.Text)
		if err != nil {
			p.Addf(pattern.Pos, "include %q: %v", pattern.Text, err)
		}
		for _, path := range matches {
			absolute, _ := filepath.Abs(path) // "" only without a working folder
			if !taken[absolute] {
				files, taken[absolute] = append(files, path), true
			}
		}
	}
	return files
}

// expand is not filepath.Glob, which takes a folder that it cannot read for an
// empty one. That would drop rules without a word.
func expand(start, pattern string) ([]string, error) {
	const wildcards = "*?["
	dir, name := filepath.Split(pattern)
	if strings.ContainsAny(dir, wildcards) {
		return nil, errors.New("only the file's name can have a wildcard, and not its folder")
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(start, dir)
	}
	if !strings.ContainsAny(name, wildcards) {
		return []string{filepath.Join(dir, name)}, nil
	}
	if _, err := filepath.Match(name, ""); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot read the folder %s: %w", dir, withoutPath(err))
	}
	var paths []string
	for _, entry := range entries {
		matches, _ := filepath.Match(name, entry.Name())
		// As in a shell, a wildcard passes over hidden files, such as an editor's.
		if matches && !entry.IsDir() && !strings.HasPrefix(entry.Name(), ".") {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, nil
}

func (n *node) markIncluded(main string) {
	n.pos.main = main
	for _, item := range n.items {
		item.markIncluded(main)
	}
	for _, field := range n.fields {
		field.markIncluded(main)
	}
}

// merge adds another file's table to n. Lists grow, and no value replaces another.
func (n *node) merge(other *node, p *Problems) {
	if n.fields == nil {
		n.fields = map[string]*node{}
	}
	for key, theirs := range other.fields {
		switch ours := n.fields[key]; {
		case ours == nil:
			n.fields[key], theirs.parent = theirs, n
		case ours.shape == table && theirs.shape == table:
			ours.merge(theirs, p)
		case ours.shape == array && theirs.shape == array:
			ours.items = append(ours.items, theirs.items...)
		case slices.Contains([]shape{ours.shape, theirs.shape}, array):
			p.Addf(theirs.pos, "%s is already set at %s; to add to a list, write it in brackets in both files", ours.name(), ours.pos)
		default:
			p.Addf(theirs.pos, "%s is already set at %s", ours.name(), ours.pos)
		}
	}
}
