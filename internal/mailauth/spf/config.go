package spf

import (
	"cmp"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
)

// defaultGuess is the usual record to assume for a domain that has none.
const defaultGuess = "v=spf1 a/24 mx/24 ptr ?all"

// GuessRecord returns the record to pass to Guess, or nil with a problem.
func GuessRecord(c config.SPF, p *tomlfile.Problems) *Record {
	record, err := parseRecord(cmp.Or(c.Guess, defaultGuess))
	if err != nil {
		p.Addf(c.At("guess"), "guess is not a valid SPF record: %v", err)
	}
	return record
}
