package decisions

import (
	"github.com/postern/postern/internal/policy/door"
)

// Mail is one SMTP transaction, as one door saw it.
type Mail struct {
	Lines               []*door.Decision // in the log's order; never empty
	firstLine, lastLine int
}

// Latest is the last line, which knows the most about the client.
func (m *Mail) Latest() *door.Decision { return m.Lines[len(m.Lines)-1] }

// Judged reports whether the message itself came.
func (m *Mail) Judged() bool { return afterMessage(m.Latest()) }

// LastWords gives each recipient's last line, in the order of their first.
func (m *Mail) LastWords() []*door.Decision {
	var words []*door.Decision
	places := map[string]int{}
	for _, d := range m.Lines {
		if i, seen := places[d.Recipient]; seen {
			words[i] = d
		} else {
			places[d.Recipient] = len(words)
			words = append(words, d)
		}
	}
	return words
}

// Standing says how far a recipient's last word settles its fate.
type Standing int

const (
	// Final is a refusal at RCPT, or any verdict after the message.
	Final Standing = iota
	// Unfinished has passed RCPT, but no message came for it: the client
	// left, or the MTA refused the recipient itself.
	Unfinished
	// SplitOff comes again in another Mail.
	SplitOff
	// PassedOn has passed policyd, and is in another Mail, the milter's.
	PassedOn
)

// StandingOf judges a last word.
func StandingOf(d *door.Decision) Standing {
	switch {
	case d.Action == string(door.Split):
		return SplitOff
	case afterMessage(d) || d.Reply != "":
		return Final
	case d.Part == door.Front:
		return PassedOn
	default:
		return Unfinished
	}
}

func afterMessage(d *door.Decision) bool { return d.Stage == string(door.AfterMessage) }
