package table

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// placeholder is a part of a template, such as {local}. Which names exist is for
// the caller to say.
var placeholder = regexp.MustCompile(`\{[^{}]+\}`)

// row is one entry of a map file, which may take several lines.
type row struct {
	line    int
	indent  int
	key     string
	targets []string
	open    bool // it has no target yet, or ends in a comma
}

// readMap reads a file in the manner of Postfix's virtual(5) or of aliases(5).
func (p *parser) readMap(text string) {
	var last row
	number := 0
	for line := range strings.Lines(text) {
		number++
		key, rest := cutField(line, isBlank)
		if key == "" || key[0] == ';' {
			continue
		}
		if name, target, ok := strings.Cut(key, ":"); ok && target != "" && !strings.ContainsAny(name, `"[`) {
			key, rest = name+":", target+rest
		}
		next := row{line: number, indent: len(line) - len(strings.TrimLeftFunc(line, isBlank)), key: key}
		next.extend(rest)
		switch {
		case last.key == "" || next.indent <= last.indent || strings.HasSuffix(key, ":"):
			p.addRow(last)
			last = next
		case last.open || len(next.targets) == 0 || strings.Contains(key, ","):
			last.extend(line)
		default:
			// Either guess could send one person's mail to another.
			p.fail(number, fmt.Errorf("this indented line could be an entry or more of line %d: remove the indent, or end the line above with a comma", last.line))
		}
	}
	p.addRow(last)
}

func (r *row) extend(text string) {
	targets, after := splitTargets(text)
	r.targets = append(r.targets, targets...)
	r.open = len(r.targets) == 0 || strings.HasPrefix(trim(after), ",")
}

// splitTargets splits at commas and blanks, and returns too what follows the last.
func splitTargets(text string) (targets []string, after string) {
	for {
		target, rest := cutField(text, func(r rune) bool { return r == ',' || isBlank(r) })
		if target == "" {
			return targets, text
		}
		targets, text = append(targets, target), rest
	}
}

func (p *parser) addRow(r row) {
	if r.key == "" || isDomainLine(r.key, r.targets) {
		return
	}
	key, isAlias := strings.CutSuffix(r.key, ":")
	if isAlias && !strings.Contains(key, "@") && strings.Index(key, ".") > 0 {
		p.fail(r.line, fmt.Errorf("%s could be a name or a domain: write %s or %s", quote(key), quote(key+"@"), quote("@"+key)))
		return
	}
	if _, err := p.entries.addMapping(key, r.targets); err != nil {
		p.fail(r.line, err)
	}
}

// isDomainLine knows the line "example.org anything", by which virtual(5) makes a
// domain an alias domain. It replaces no address.
func isDomainLine(key string, targets []string) bool {
	isAddress := func(target string) bool { return strings.ContainsAny(target, "@{") }
	return len(targets) > 0 && !slices.ContainsFunc(targets, isAddress) && strings.Contains(key, ".") && address.ValidDomain(address.Domain(key))
}

// addMapping returns the key in its one spelling.
func (e *entries) addMapping(key string, targets []string) (string, error) {
	item, err := parseEntry(kindMap, mapKey(key))
	if err != nil {
		return "", err
	}
	if err := checkTargets(key, targets); err != nil {
		return "", err
	}
	if n, isNew := e.add(item); isNew {
		e.targets = append(e.targets, slices.Clip(targets))
	} else if !slices.Equal(e.targets[n], targets) {
		return "", fmt.Errorf("%s is already replaced with %s: give all of its addresses in one entry", quote(key), quote(strings.Join(e.targets[n], ", ")))
	}
	return item.key, nil
}

// mapKey turns the two spellings that are Postfix's own into address entries:
// @domain, and a bare name such as root.
func mapKey(key string) string {
	if domain, ok := strings.CutPrefix(key, "@"); ok && address.ValidDomain(domain) {
		return domain
	}
	if _, ok := parseLocal(key); ok && !strings.Contains(key, ".") {
		return key + "@"
	}
	return key
}

func checkTargets(key string, targets []string) error {
	if len(targets) == 0 {
		return fmt.Errorf("%s has no address to be replaced with", quote(key))
	}
	for _, target := range targets {
		if err := checkTarget(target); err != nil {
			return fmt.Errorf("%s cannot be replaced with %s: %w", quote(key), quote(target), err)
		}
	}
	return nil
}

func checkTarget(target string) error {
	if err := checkCharacters(target); err != nil {
		return err
	}
	sample := target
	if strings.Contains(target, "{") {
		sample = placeholder.ReplaceAllString(target, "x")
	}
	switch bare := strings.TrimPrefix(target, `"`); {
	case strings.HasPrefix(bare, "|") || strings.HasPrefix(bare, "/") || strings.HasPrefix(bare, ":include:"):
		return errors.New("commands, files and :include: are for the MTA's own aliases")
	case strings.ContainsAny(sample, "{}"):
		return errors.New("a placeholder is a name between { and }")
	case strings.HasPrefix(target, "@"):
		return fmt.Errorf("to keep the name, write %s", quote("{local}"+target))
	case !strings.Contains(target, "@") && sample != target:
		return nil // a placeholder may stand for a whole address
	case !strings.Contains(target, "@"):
		return fmt.Errorf("it has no domain; to keep the domain, write %s", quote(target+"@{domain}"))
	}
	if item, err := parseAddressEntry(sample); err != nil || item.form != formMailbox || !address.Parse(sample).Valid() {
		return errors.New("it is not an address")
	}
	return nil
}
