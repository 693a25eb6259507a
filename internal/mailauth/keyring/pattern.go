package keyring

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/dkim"
)

// The placeholders of a Pattern.
const (
	Domain   = "{domain}"
	Selector = "{selector}"
)

// Pattern is the absolute path of a key, which may have placeholders.
type Pattern string

// Has reports whether the pattern has a placeholder.
func (p Pattern) Has(placeholder string) bool { return strings.Contains(string(p), placeholder) }

var braces = regexp.MustCompile(`\{[^{}/]*\}`)

// Check finds a misspelt placeholder, which would leave all mail unsigned.
func (p Pattern) Check() error {
	for _, found := range braces.FindAllString(string(p), -1) {
		if found != Domain && found != Selector {
			return fmt.Errorf("%s is unknown; a path may have %s and %s", found, Domain, Selector)
		}
	}
	return nil
}

// Path fills the placeholders in. A client may have chosen the domain, and a
// customer the selector. Both must be names of the DNS, which have no slash and
// no empty label, and so cannot lead out of the folder.
func (p Pattern) Path(domain, selector string) (string, error) {
	if err := dkim.CheckName(domain, selector); err != nil {
		return "", err
	}
	return strings.NewReplacer(Domain, address.Domain(domain), Selector, selector).Replace(string(p)), nil
}

// folder is the deepest one that holds all of the pattern's keys.
func (p Pattern) folder() string {
	fixed, _, _ := strings.Cut(string(p), Domain)
	fixed, _, _ = strings.Cut(fixed, Selector)
	return filepath.Dir(fixed)
}

// CheckFolder says why no key at all could be read from the pattern's folder.
func (r *Ring) CheckFolder(p Pattern) error {
	_, err := os.Stat(p.folder() + "/.") // the dot takes the right to search it
	return err
}

// Domains returns those that have a file, under this selector or under any that
// has no dot. With a dot, "{selector}.{domain}" could be read in several ways.
func (p Pattern) Domains(selector string) []string {
	literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`, Domain, "*", Selector, "*")
	files, _ := filepath.Glob(literal.Replace(string(p)))
	capture := strings.NewReplacer(regexp.QuoteMeta(Domain), `([^/]+)`, regexp.QuoteMeta(Selector), `(?:`+regexp.QuoteMeta(selector)+`|[^/.]+)`)
	shape := regexp.MustCompile("^" + capture.Replace(regexp.QuoteMeta(string(p))) + "$")
	var domains []string
	for _, file := range files {
		if found := shape.FindStringSubmatch(file); len(found) > 1 && address.ValidDomain(found[1]) {
			domains = append(domains, address.Domain(found[1]))
		}
	}
	return domains
}
