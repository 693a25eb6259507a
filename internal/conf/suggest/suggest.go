// Package suggest finds the word that a misspelt one was meant to be. It counts
// the slips of a typist (a letter added, dropped, changed, or swapped with its
// neighbour) and offers nothing when no word is near, since a wrong guess
// misleads more than none.
package suggest

import (
	"fmt"
	"strings"
)

// Hint returns `; did you mean "x"?` for the known word nearest to word, to be
// put at the end of an error, or "" when none is near. The order of known does
// not matter.
func Hint(word string, known []string) string {
	typed := fold(word)
	allowed := min(max(len(typed)/3, 1), 3)
	best, fewest := "", allowed+1
	for _, candidate := range known {
		if candidate == word {
			continue
		}
		meant := fold(candidate)
		if gap := len(meant) - len(typed); max(gap, -gap) > allowed {
			continue
		}
		n := slips(typed, meant)
		if n >= max(len(typed), len(meant)) {
			continue // nothing in common
		}
		if n < fewest || n == fewest && candidate < best {
			best, fewest = candidate, n
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// Choices returns `"a", "b" or "c"`.
func Choices(known []string) string {
	last := len(known) - 1
	if last == 0 {
		return fmt.Sprintf("%q", known[0])
	}
	return fmt.Sprintf(`"%s" or %q`, strings.Join(known[:last], `", "`), known[last])
}

// fold makes case, and the choice between "-" and "_", cost nothing.
func fold(word string) []rune {
	return []rune(strings.ReplaceAll(strings.ToLower(word), "-", "_"))
}

// slips is the optimal string alignment distance between a and b.
func slips(a, b []rune) int {
	older, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := range a {
		row[0] = i + 1
		for j := range b {
			changed := last[j]
			if a[i] != b[j] {
				changed++
			}
			row[j+1] = min(changed, last[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
		older, last, row = last, row, older
	}
	return last[len(b)]
}
