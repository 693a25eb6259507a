// Package page lays out what the commands print. Every piece of text passes
// through safetext on its way in, so no command can forget that an address or a
// header is a stranger's, and may hold what would drive a terminal.
package page

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/policy/door"
)

// Page collects lines. Rows that follow each other line up in columns.
type Page struct {
	text    bytes.Buffer
	columns *tabwriter.Writer
}

// New returns an empty page.
func New() *Page {
	p := &Page{}
	p.columns = tabwriter.NewWriter(&p.text, 0, 0, 2, ' ', 0)
	return p
}

// Line adds one line, which ends the columns above it.
func (p *Page) Line(format string, args ...any) { p.Row(fmt.Sprintf(format, args...)) }

// Section starts a paragraph with a line.
func (p *Page) Section(format string, args ...any) {
	p.Row()
	p.Line(format, args...)
}

// Row adds a line of cells. An empty first cell indents it.
func (p *Page) Row(cells ...string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = safetext.Line(cell)
	}
	fmt.Fprintln(p.columns, strings.Join(safe, "\t"))
}

// List adds a paragraph of indented lines, unless there are none.
func (p *Page) List(title string, lines []string) {
	if len(lines) > 0 {
		p.Section("%s", title)
	}
	for _, line := range lines {
		p.Row("", line)
	}
}

// Print writes the page.
func (p *Page) Print(w io.Writer) error {
	if err := p.columns.Flush(); err != nil {
		return err
	}
	var trimmed strings.Builder
	for line := range strings.Lines(strings.TrimLeft(p.text.String(), "\n")) {
		trimmed.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	_, err := io.WriteString(w, trimmed.String())
	return err
}

// Count gives "1 rule" or "2 rules".
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}

// Sender shows the null sender as <>.
func Sender(address string) string {
	if address == "" {
		return "<>"
	}
	return address
}

// Quoted lists names, each in quotes.
func Quoted(names ...string) string { return `"` + strings.Join(names, `", "`) + `"` }

// Peer describes a host as it showed itself.
func Peer(peer door.Peer) string {
	text := "no address"
	if peer.IP.IsValid() {
		text = peer.IP.String()
	}
	if peer.Name != "" {
		text += " (" + peer.Name + ")"
	}
	if peer.Helo != "" {
		text += ", HELO " + peer.Helo
	}
	if peer.Login != "" {
		text += ", login " + peer.Login
	}
	if peer.TLS {
		text += ", TLS"
	}
	return text
}

// TimeFormat has the zone, since a page may be pasted into a mail.
const TimeFormat = "2006-01-02 15:04:05 -0700"

// MessageFacts names those of these that are known.
func MessageFacts(size int64, spf, dkim, dmarc string) []string {
	var facts []string
	if size > 0 {
		facts = append(facts, fmt.Sprintf("%d bytes", size))
	}
	for _, fact := range [][2]string{{"SPF", spf}, {"DKIM of", dkim}, {"DMARC", dmarc}} {
		if fact[1] != "" {
			facts = append(facts, fact[0]+" "+fact[1])
		}
	}
	return facts
}
