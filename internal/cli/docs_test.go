package cli

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/postern/postern/internal/testkit/proctest"
)

// runDocs runs "postern docs", and returns its output and postern's grammar.
func runDocs(t *testing.T, args ...string) (string, *kong.Node) {
	t.Helper()
	parsed, err := kong.Must(&postern{}, kong.Name("postern"), kong.Description("A policy host.")).Parse(append([]string{"docs"}, args...))
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	if err := parsed.Run(&environment{stdout: &out}); err != nil {
		t.Fatal(err)
	}
	return out.String(), parsed.Model.Node
}

func renderRoff(t *testing.T, source string) string {
	t.Helper()
	var warnings strings.Builder
	groff := exec.Command(proctest.Find(t, "groff", "groff-base"), "-man", "-ww", "-Tascii", "-P-cbou", "-rLL=999n")
	groff.Stdin, groff.Stderr = strings.NewReader(source), &warnings
	text, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("groff: %v\n%s", err, &warnings)
	}
	return strings.Join(strings.Fields(string(text)), " ")
}

func TestManPagesHaveEveryCommandAndFlag(t *testing.T) {
	dir := t.TempDir()
	_, grammar := runDocs(t, "man", dir)
	wanted := map[string][]string{
		"man8/policyd.8": {"policyd - Answers Postfix", "-c, --config=FILE", "/etc/postern/postern.toml", "postern(1)"},
		"man8/milterd.8": {"milterd [flags]", "$POSTERN_CONFIG"},
		"man8/relayd.8":  {"relayd - Hands outbound mail"},
	}
	for _, command := range grammar.Leaves(true) {
		wanted["man1/postern.1"] = append(wanted["man1/postern.1"], command.FullPath())
		for _, flags := range command.AllFlags(true) {
			for _, f := range flags {
				wanted["man1/postern.1"] = append(wanted["man1/postern.1"], "--"+f.Name)
			}
		}
	}
	for name, parts := range wanted {
		source, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		text := renderRoff(t, string(source))
		for _, part := range parts {
			if !strings.Contains(text, part) {
				t.Errorf("%s lacks %q", name, part)
			}
		}
		if strings.Contains(text, "docs complete ") {
			t.Errorf("%s shows a hidden command", name)
		}
	}
}

func TestHelpStaysTextInAManPage(t *testing.T) {
	var page roff
	page.WriteString(".TH X 1\n")
	page.section("NAME", ".so /etc/passwd\n'br \\fB \"a\"")
	page.item(`--x="a b"`, "means")
	if text, want := renderRoff(t, page.String()), `.so /etc/passwd 'br \fB "a" --x="a b" means`; !strings.Contains(text, want) {
		t.Errorf("got %q, want %q in it", text, want)
	}
}

func TestCompletionOffers(t *testing.T) {
	for line, want := range map[string]string{
		"postern ser":                       "serve",
		"postern docs ":                     "man completion",
		"postern -c docs ser":               "serve",
		"postern --config = docs ser":       "serve",
		"postern --config=a,b ser":          "serve",
		"postern --config ":                 "",
		"postern serve --con":               "--config",
		"postern docs completion ":          "bash zsh fish",
		"postern docs completion -c file z": "zsh",
		"postern docs completion zsh ":      "",
		"postern docs man ":                 "",
		"/usr/bin/policyd -":                "--help --config --version",
		"milterd ser":                       "",
		"postern":                           "",
	} {
		out, _ := runDocs(t, append([]string{"complete", "--"}, strings.Split(line, " ")...)...)
		var words []string
		for offer := range strings.Lines(out) {
			words = append(words, strings.Fields(offer)[0])
		}
		if got := strings.Join(words, " "); got != want {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}
