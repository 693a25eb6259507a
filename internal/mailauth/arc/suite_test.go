package arc

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

type suiteDocument struct {
	Tests   yaml.Node
	Records map[string]string `yaml:"txt-records"`
}

type suiteCase struct{ Message, CV string }

func TestSuite(t *testing.T) {
	var score authtest.Score
	for _, document := range authtest.Documents[suiteDocument](t, "arc/arc-draft-validation-tests.yml") {
		var lines []string
		for name, text := range document.Records {
			lines = append(lines, fmt.Sprintf("%s TXT %q", name, strings.ReplaceAll(text, "\n", " ")))
		}
		zone := dnstest.Zone(t, lines...)
		authtest.Run(t, &score, document.Tests, func(t *testing.T, c suiteCase) {
			// The cases with no cv have a seal that says cv=fail, which RFC 8617 §5.2
			// makes a failure in steps 2 and 3.
			want := cmp.Or(strings.ToLower(strings.TrimSpace(c.CV)), "fail")
			if got := Validate(t.Context(), zone, authtest.Message(t, c.Message)); string(got.Result) != want {
				t.Errorf("got %s (%s), want %s", got.Result, got.Reason, want)
			}
		})
	}
	score.Report(t, 175) // 171 names, of which four have two cases
}
