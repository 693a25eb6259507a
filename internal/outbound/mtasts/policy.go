// Package mtasts finds and keeps domains' MTA-STS policies (RFC 8461).
//
// A domain announces a policy with a TXT record at _mta-sts.DOMAIN, and serves
// it over HTTPS from mta-sts.DOMAIN. The policy names the domain's MX hosts and
// promises that they have valid certificates. The DNS can be forged and HTTPS
// blocked, so the protection lies in remembering: a policy once seen holds until
// its max_age is over or the domain itself serves another, and is fetched again
// well before then. The record's id only says when to fetch early.
package mtasts

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
)

// Mode says what a domain asks of senders (§5).
type Mode string

// Only Enforce changes how mail is sent.
const (
	Enforce Mode = "enforce"
	Testing Mode = "testing"
	None    Mode = "none"
)

const longestMaxAge = 31557600 // seconds, §3.2

// Policy is what a domain has published.
type Policy struct {
	Mode   Mode          `json:"mode"`
	MX     []string      `json:"mx"` // host names, or "*.domain"
	MaxAge time.Duration `json:"max_age"`
}

// Allows reports whether the policy names host. A wildcard stands for exactly
// one label (§4.1).
func (p Policy) Allows(host string) bool {
	_, parent, _ := strings.Cut(host, ".")
	return address.ValidDomain(host) && (slices.Contains(p.MX, host) || slices.Contains(p.MX, "*."+parent))
}

// parsePolicy reads a policy file (§3.2). It passes over what it cannot read,
// since one bad mx line must not cost a domain the protection of its others.
func parsePolicy(text string) (Policy, error) {
	var policy Policy
	fields := map[string]string{}
	for line := range strings.Lines(strings.TrimPrefix(text, "\uFEFF")) {
		key, value, _ := strings.Cut(line, ":")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		if key == "mx" {
			if pattern, ok := mxPattern(value); ok && !slices.Contains(policy.MX, pattern) {
				policy.MX = append(policy.MX, pattern)
			}
		} else if _, seen := fields[key]; !seen { // of a repeated field, the first counts
			fields[key] = value
		}
	}
	policy.Mode = Mode(fields["mode"])
	seconds, err := strconv.ParseUint(fields["max_age"], 10, 64)
	switch {
	case fields["version"] != "STSv1":
		return Policy{}, errors.New("its version is not STSv1")
	case policy.Mode != Enforce && policy.Mode != Testing && policy.Mode != None:
		return Policy{}, fmt.Errorf("its mode is %.20q", policy.Mode)
	case err != nil:
		return Policy{}, fmt.Errorf("its max_age is %.20q", fields["max_age"])
	case len(policy.MX) == 0 && policy.Mode != None:
		return Policy{}, errors.New("it has no readable mx line")
	}
	policy.MaxAge = time.Duration(min(seconds, longestMaxAge)) * time.Second
	return policy, nil
}

// mxPattern refuses a name without a dot, which in Postfix's list of names could
// be a keyword such as "hostname".
func mxPattern(value string) (string, bool) {
	name, wild := strings.CutPrefix(value, "*.")
	if !address.ValidDomain(name) {
		return "", false
	}
	name = address.Domain(name)
	if wild {
		return "*." + name, true
	}
	return name, strings.Contains(name, ".")
}

var (
	recordVersion = regexp.MustCompile(`^v=STSv1[ \t]*;`)
	recordID      = regexp.MustCompile(`;[ \t]*id=([0-9A-Za-z]{1,32})[ \t]*(?:;|$)`)
)

// announcedID returns the id in a domain's TXT records, or "" unless there is
// exactly one MTA-STS record and it is sound (§3.1).
func announcedID(records []string) string {
	var ours []string
	for _, record := range records {
		if recordVersion.MatchString(record) {
			ours = append(ours, record)
		}
	}
	if len(ours) == 1 {
		if match := recordID.FindStringSubmatch(ours[0]); match != nil {
			return match[1]
		}
	}
	return ""
}
