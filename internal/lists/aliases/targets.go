package aliases

import (
	"errors"
	"os"
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// target is one item of an alias's value. The zero target is any end within the
// site: a program, a file, a refusal, or a mailbox whose aliases do not count.
type target struct {
	address address.Address // without a domain for a plain name
	include string          // a file of more items
	// pastVirtual says that only its name is left to look up.
	pastVirtual bool
}

const quoted = `"(?:\\.|[^"\\])*"`

var (
	// An item ends at a comma or a line's end, but not within quotes, brackets or a comment.
	item = regexp.MustCompile(`(?:` + quoted + `|\([^()\n]*\)|<[^<>\n]*>|[^,\n])+`)
	word = regexp.MustCompile(`(?:` + quoted + `|\S)+`)
	// sentence is an item whose text runs to the end of the value: Exim's :fail: and
	// :defer:, and sendmail's error:.
	sentence = regexp.MustCompile(`(?i)^(?::fail|:defer|error):`)
	include  = regexp.MustCompile(`(?i)^"?:include:\s*([^"]*)`)
	named    = regexp.MustCompile(`<([^<>]*)>`)
	comment  = regexp.MustCompile(quoted + `|\([^()]*\)`)
)

// parseTargets reads the value that the address from has led to.
func parseTargets(value string, from address.Address, delimiters string) []target {
	base := from.Untagged(delimiters).Local
	tag := from.Local[len(base):]
	virtuser := strings.NewReplacer("%1", base, "%2", tag[min(1, len(tag)):], "%3", tag)

	var targets []target
	for _, text := range item.FindAllString(value, -1) {
		text = strings.TrimSpace(text)
		switch file, unquoted := include.FindStringSubmatch(text), strings.TrimPrefix(text, `"`); {
		case unquoted == "":
		case sentence.MatchString(text):
			return append(targets, target{})
		case file != nil:
			targets = append(targets, target{include: strings.TrimSpace(file[1])})
		case strings.ContainsAny(unquoted[:1], "|:"), unquoted[0] == '/' && !strings.Contains(text, "@"):
			targets = append(targets, target{})
		default:
			for _, written := range addressesIn(text) {
				targets = append(targets, parseAddress(virtuser.Replace(written), from))
			}
		}
	}
	return targets
}

// addressesIn takes "Ann <a@example.net>" for one address, and otherwise splits at blanks.
func addressesIn(text string) (addresses []string) {
	if text[0] == '#' {
		return nil
	}
	text = comment.ReplaceAllStringFunc(text, func(found string) string {
		if found[0] == '"' {
			return found
		}
		return " "
	})
	for _, found := range named.FindAllStringSubmatch(text, -1) {
		addresses = append(addresses, found[1])
	}
	if addresses != nil {
		return addresses
	}
	for _, found := range word.FindAllString(text, -1) {
		if found[0] == '#' {
			break
		}
		addresses = append(addresses, found)
	}
	return addresses
}

func parseAddress(written string, from address.Address) target {
	a := address.Parse(written).Folded()
	switch {
	case a.Domain == "" && strings.HasPrefix(written, `\`):
		return target{}
	case a.Domain != "" && a.Local == "": // @example.net keeps the name
		a.Local = from.Local
	}
	return target{address: a}
}

const maxIncludeSize = 1 << 20

// readInclude gives the items of a file, less its comments.
func readInclude(path string) (string, error) {
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() || info.Size() > maxIncludeSize { // opening a pipe would wait for ever
		return "", errors.New("it is not a regular file of at most 1 MiB")
	}
	data, err := os.ReadFile(path)
	var items strings.Builder
	for line := range strings.Lines(strings.TrimPrefix(string(data), "\uFEFF")) {
		if !strings.HasPrefix(strings.TrimSpace(line), "#") {
			items.WriteString(line)
		}
	}
	return items.String(), err
}
