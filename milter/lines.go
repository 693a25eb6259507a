package milter

import (
	"bytes"

	"github.com/postern/postern/internal/mail/message"
)

// sendmailLine is the L=990 of sendmail's SMTP mailers, less a dot that it may
// put in front.
const sendmailLine = 989

// lineGauge finds out whether the MTA will break a line of the message as it
// delivers it, which is after the milter has signed.
type lineGauge struct {
	limit  int
	column int
	over   bool
}

func (g *lineGauge) measureField(field message.Field) {
	g.over = g.over || field.Folded(g.limit) != field
}

func (g *lineGauge) measureBody(chunk []byte) {
	for len(chunk) > 0 && !g.over {
		line, rest, ended := bytes.Cut(chunk, []byte("\n"))
		g.over = g.column+len(bytes.TrimSuffix(line, []byte("\r"))) > g.limit && len(line) > 0
		g.column, chunk = g.column+len(line), rest
		if ended {
			g.column = 0
		}
	}
}
