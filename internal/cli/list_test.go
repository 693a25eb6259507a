package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/postern/postern/internal/testkit/redistest"
)

func TestListCommands(t *testing.T) {
	redis := "redis.url = '" + redistest.Start(t).URL() + "'\n"
	for _, prefix := range []string{"state:", "redis:"} {
		config := filepath.Join(t.TempDir(), "postern.toml")
		for _, step := range []struct{ selector, command, want string }{
			{"client", "show LIST", "# " + prefix + "bad has no entries\n"},
			{"client", "add LIST 192.0.2.1 spam.example", "nothing was added"},
			{"client", "add LISTs 192.0.2.1", `did you mean "` + prefix + `bad"`},
			{"client", "add file:bad 192.0.2.1", "is not state:NAME or redis:KEY"},
			{"client", "add redis:office 192.0.2.1", "grants relay or trust"},
			{"client", "add LIST 192.0.2.1 --expire 0", "at least 1s"},
			{"client", "add LIST 2001:DB8:0::1/128 198.51.100.0/24", "added 2001:db8::1\nadded 198.51.100.0/24\n"},
			{"client", "add LIST 198.51.100.0/24 --expire 7d", "added 198.51.100.0/24  # until 2"},
			{"client", "show LIST", "\n2001:db8::1\n"},
			{"client", "remove LIST 192.0.2.1", `has no entry "192.0.2.1"`},
			// The entries now keep the policy from loading, and can still be removed.
			{"sender", "add LIST spam.example", "cannot be in a list of addresses"},
			{"sender", "remove LIST 2001:db8::0:1 198.51.100.0/24", "removed 2001:db8::1\nremoved 198.51.100.0/24\n"},
			{"sender", "add LIST Spam.Example.", "added spam.example\n"},
		} {
			policy := redis + "relay.networks = 'redis:office'\nrule = [{ action = 'reject', " + step.selector + " = 'LIST' }]"
			if err := os.WriteFile(config, []byte(strings.ReplaceAll(policy, "LIST", prefix+"bad")), 0o600); err != nil {
				t.Fatal(err)
			}
			parsed, err := kong.Must(&postern{}).Parse(strings.Fields("list " + strings.ReplaceAll(step.command, "LIST", prefix+"bad")))
			if err != nil {
				t.Fatal(err)
			}
			var out strings.Builder
			if err := parsed.Run(&environment{ctx: t.Context(), config: config, stdout: &out}); err != nil {
				out.WriteString(err.Error())
			}
			if !strings.Contains(out.String(), step.want) {
				t.Errorf("%s with %s: got %q, want %q", step.command, prefix, &out, step.want)
			}
		}
	}
}
