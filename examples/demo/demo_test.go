package main

import (
	"context"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

func TestDemo(t *testing.T) {
	proctest.Needs(t, "a build of postern")
	bin := t.TempDir()
	build := exec.Command("go", "build", "-o", bin, "../../cmd/postern")
	build.Env = append(build.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	// Under a daemon's name, postern is that daemon.
	for _, name := range []string{"policyd", "milterd"} {
		if err := os.Symlink("postern", filepath.Join(bin, name)); err != nil {
			t.Fatal(err)
		}
	}

	t.Run("tells its stories", func(t *testing.T) {
		var out strings.Builder
		if err := run(t.Context(), &out, bin, policy); err != nil {
			t.Fatalf("%v\n%s", err, &out)
		}
		for _, want := range []string{
			"policyd: 530 5.7.0 Authentication required", "policyd: 550 5.7.1 192.0.2.66 is in a network", "policyd: OK",
			"milterd: 452 4.5.3", "milterd: 550 5.7.1 Rejected by policy: no gift cards", "delivered to bob+Junk@example.org",
		} {
			if !strings.Contains(out.String(), want) {
				t.Errorf("no %q in:\n%s", want, &out)
			}
		}
	})

	t.Run("fails when an answer is not as told", func(t *testing.T) {
		for _, c := range []struct{ old, changed, want string }{
			{"enabled = true", "enabled = false", `policyd said "550 5.7.1 Relay access denied", not 530`},
			{`"gift card"`, `"voucher"`, `milterd said "250 2.0.0 Ok", not 550`},
			{"+Junk@", "+Spam@", "went to [bob+Spam@example.org]"},
			{"junk_to", "junk_too", `did you mean "junk_to"?`},
		} {
			err := run(t.Context(), io.Discard, bin, strings.Replace(policy, c.old, c.changed, 1))
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("with %s: got %v, want %s", c.changed, err, c.want)
			}
		}
	})

	t.Run("serves the console", func(t *testing.T) { testConsole(t, bin) })

	t.Run("its policy passes its own tests", func(t *testing.T) {
		out, err := exec.Command(filepath.Join(bin, "postern"), "check", "--config", "postern.toml").CombinedOutput()
		if want := "postern.toml: ok, 2 tests passed\n"; err != nil || string(out) != want {
			t.Errorf("got %v and %q, want %q", err, out, want)
		}
	})
}

func testConsole(t *testing.T, bin string) {
	ctx, stop := context.WithCancel(t.Context())
	var out proctest.Buffer
	ended := make(chan error, 1)
	go func() { ended <- runConsole(ctx, &out, bin) }()
	defer func() {
		stop()
		if err := <-ended; err != nil {
			t.Error(err)
		}
	}()
	proctest.WaitFor(t, "the address", func() bool { return len(ended) > 0 || strings.Contains(out.String(), "Ctrl-C") })
	told := regexp.MustCompile(`(?s)(http://\S+).*Password +(\S+)`).FindStringSubmatch(out.String())
	if told == nil {
		t.Fatalf("no address and password in:\n%s", out.String())
	}

	jar, _ := cookiejar.New(nil) // it cannot fail
	browser := &http.Client{Jar: jar}
	read := func(path string, form url.Values) string {
		ask := browser.Get
		if form != nil {
			ask = func(page string) (*http.Response, error) { return browser.PostForm(page, form) }
		}
		response, err := ask(told[1] + path)
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = response.Body.Close() }()
		page, _ := io.ReadAll(response.Body) // a part would lack what is wanted
		return string(page)
	}
	form := url.Values{"name": {"admin"}, "password": {told[2]}}
	find := func(path, pattern string) string {
		return regexp.MustCompile(pattern + "|$").FindStringSubmatch(read(path, nil))[1]
	}
	form.Set("proof", find("login", `name="proof" value="(\w+)"`))
	read("login", form)
	junked := find("?q=watches&verdict=junked", `href="/(message/\d+)`)
	for path, want := range map[string]string{junked: "check.spam.score", "?q=enquiry": "owner@shop", "overview": "forged sender", "accounts": "shop@example.com"} {
		if page := read(path, nil); !strings.Contains(page, want) {
			t.Errorf("%s lacks %q:\n%s", path, want, page)
		}
	}
}
