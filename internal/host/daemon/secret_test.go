package daemon

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

func TestAChangedSecretFileIsPickedUp(t *testing.T) {
	t.Parallel()
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"hit":%t}`, r.Header.Get("X-Key") != "second")
	}))
	defer service.Close()
	dir := t.TempDir()
	save := func(name, text string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	policy := func(file string) string {
		return policydOnly + "local_domains = 'example.org'\nrule = { when = 'check.x.hit', action = 'reject' }\n" +
			fmt.Sprintf("check.x = { type = 'http', url = %q, request_headers.X-Key.file = %q }", service.URL, file)
	}
	waitAnswer := func(want string) {
		proctest.WaitFor(t, want, func() bool { return strings.HasPrefix(ask(t, dir), want) })
	}
	save("key", "first\n")
	waitLog := start(t, Policyd, dir, policy("key"))
	waitAnswer("action=550")
	save("key", "second\n")
	waitAnswer("action=DUNNO")

	// A file that only the refused policy names is watched too.
	writePolicy(t, dir, policy("late"))
	waitLog("late: no such file or directory")
	waitAnswer("action=DUNNO")
	save("late", "third\n")
	waitAnswer("action=550")
}
