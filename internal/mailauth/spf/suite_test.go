package spf

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

type suiteDocument struct {
	Tests    yaml.Node
	Zonedata map[string][]yaml.Node
}

type suiteCase struct {
	Helo, Host, Mailfrom, Explanation string
	Result                            yaml.Node
}

func TestSuite(t *testing.T) {
	var score authtest.Score
	for _, document := range authtest.Documents[suiteDocument](t, "spf/rfc7208-tests.yml") {
		var lines []string
		for name, entries := range document.Zonedata {
			lines = append(lines, zoneLines(name, entries)...)
		}
		zone := dnstest.Zone(t, lines...)
		authtest.Run(t, &score, document.Tests, func(t *testing.T, c suiteCase) {
			q := Query{IP: netip.MustParseAddr(c.Host), Helo: c.Helo, Sender: address.ParseUnquoted(c.Mailfrom)}
			got := Check(t.Context(), zone, q)
			if want := scalars(&c.Result); !slices.Contains(want, string(got.Result)) {
				t.Errorf("got %s (%s), want %s", got.Result, got.Reason, want)
			}
			if c.Explanation != "" && got.Explanation != strings.TrimPrefix(c.Explanation, "DEFAULT") {
				t.Errorf("explanation %q, want %q", got.Explanation, c.Explanation)
			}
		})
	}
	score.Report(t, 203)
}

// zoneLines follows the suite's convention: SPF records stand for TXT records too
// at a name that has none, and "TXT: NONE" turns that off.
func zoneLines(name string, entries []yaml.Node) []string {
	name = escape(name)
	hasTXT := slices.ContainsFunc(entries, func(n yaml.Node) bool { return len(n.Content) > 0 && n.Content[0].Value == "TXT" })
	var lines []string
	for _, entry := range entries {
		if entry.Value == "TIMEOUT" {
			lines = append(lines, name+" TIMEOUT")
			continue
		}
		kind, data := entry.Content[0].Value, scalars(entry.Content[1])
		if kind == "SPF" && !hasTXT {
			kind = "TXT"
		}
		switch {
		case slices.Equal(data, []string{"NONE"}):
		case kind == "TXT" || kind == "SPF":
			lines = append(lines, fmt.Sprintf(`%s %s "%s"`, name, kind, escape(strings.Join(data, ""))))
		case kind == "MX":
			lines = append(lines, fmt.Sprintf("%s MX %s %s.", name, data[0], data[1]))
		default:
			lines = append(lines, fmt.Sprintf("%s %s %s", name, kind, data[0]))
		}
	}
	return lines
}

// escape writes each of YAML's characters as the byte that the suite means by it.
func escape(text string) string {
	var b strings.Builder
	for _, r := range text {
		if r <= ' ' || r > '~' || r == '"' || r == '\\' {
			fmt.Fprintf(&b, `\%03d`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

func scalars(node *yaml.Node) []string {
	if node.Kind == yaml.ScalarNode {
		return []string{node.Value}
	}
	var values []string
	for _, item := range node.Content {
		values = append(values, item.Value)
	}
	return values
}
