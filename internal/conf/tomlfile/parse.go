package tomlfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/postern/postern/internal/conf/textfile"
)

// parse returns the file's tree, or nil after a syntax error.
func parse(name, text string, p *Problems) *node {
	if _, err := toml.Decode(text, &struct{}{}); err != nil {
		reportSyntax(name, text, err, p)
		return nil
	}
	root, twice := locate(name, text)
	if len(twice) > 0 {
		p.found = append(p.found, twice...)
		return nil
	}
	return root
}

func reportSyntax(name, text string, err error, p *Problems) {
	syntax, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		p.Addf(Pos{File: name}, "%v", err)
		return
	}
	// The library's own line number is one too high when it stops at a line's end.
	at := syntax.Position.Start
	if strings.Contains(syntax.Message, "control characters") {
		at++ // it points at the byte before
	}
	at = min(max(at, 0), len(text))
	start := strings.LastIndexByte(text[:at], '\n') + 1
	line, _, _ := strings.Cut(text[start:], "\n")
	p.Addf(Pos{File: name, Line: 1 + strings.Count(text[:start], "\n")}, "%s", explainSyntax(syntax.Message, line))
}

var (
	stringOrComment = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|'[^']*'|#.*`)
	singleHeader    = regexp.MustCompile(`^\s*\[([^\[\]]+)\]\s*(?:#.*)?$`)
	unquotedValue   = regexp.MustCompile(`^\s*([\w.-]+)\s*=\s*([^\s"'\[\]{}#\\][^"'\[\]{}#\\]*)(?:#.*)?$`)
)

// explainSyntax puts the commonest slips in plain words.
func explainSyntax(message, line string) string {
	bare := stringOrComment.ReplaceAllString(line, "")
	if quote, found := textfile.CurlyQuote(bare); found {
		return curlyQuoteText(quote)
	}
	if strings.ContainsRune(bare, '\u00A0') {
		return "there is a no-break space (U+00A0), as text copied from a web page has; use a plain space"
	}
	message = strings.TrimSuffix(message, ".")
	if strings.HasPrefix(message, "Key '") {
		if header := singleHeader.FindStringSubmatch(line); header != nil {
			return fmt.Sprintf("[%s] appears twice; join the two, or write [[%[1]s]] for each if there may be several", header[1])
		}
		return message
	}
	if pair := unquotedValue.FindStringSubmatch(line); pair != nil {
		value := strings.TrimSpace(pair[2])
		switch strings.ToLower(value) {
		case "yes", "no", "on", "off", "true", "false":
			return fmt.Sprintf("%s = %s is not understood; a switch is true or false, and text needs quotes", pair[1], value)
		}
		return fmt.Sprintf(`text needs quotes: write %s = "%s"`, pair[1], value)
	}
	if strings.Contains(message, "escape") {
		return message + `; a backslash stands for itself only in 'single quotes'`
	}
	return message
}

func curlyQuoteText(quote rune) string {
	return fmt.Sprintf(`there is a curly quote (%c), as word processors write; use straight quotes (" or ')`, quote)
}
