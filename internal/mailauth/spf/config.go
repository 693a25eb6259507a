package spf

import (
	"cmp"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// defaultGuess is the usual record to assume for a domain that has none.
const defaultGuess = "v=spf1 a/24 mx/24 ptr ?all"

// Config is the [spf] section. Its zero value gives the defaults.
type Config struct {
	tomlfile.Where
	Guess  string `toml:"guess" doc:"The record that spf.guess assumes for a domain with none; by default v=spf1 a/24 mx/24 ptr ?all."`
	Header bool   `toml:"header" doc:"Add a Received-SPF header."`
}

// GuessRecord returns the record to pass to Guess, or nil with a problem.
func (c Config) GuessRecord(p *tomlfile.Problems) *Record {
	record, err := parseRecord(cmp.Or(c.Guess, defaultGuess))
	if err != nil {
		p.Addf(c.At("guess"), "guess is not a valid SPF record: %v", err)
	}
	return record
}
