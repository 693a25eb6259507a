package metrics

import (
	"cmp"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const contrib = "../../../contrib/prometheus/"

// unpacked returns the path of a program that packaging/unpack-prometheus gets.
func unpacked(t *testing.T, program string) string {
	t.Helper()
	proctest.Needs(t, program)
	userCache, _ := os.UserCacheDir() // if there is none, Stat says so
	path := filepath.Join(cmp.Or(os.Getenv("POSTERN_CACHE"), filepath.Join(userCache, "postern")), "prometheus", program)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("run make test-deps, which unpacks Debian's prometheus and prometheus-blackbox-exporter: %v", err)
	}
	return path
}

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	cmd := exec.Command(unpacked(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(stdin)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestAlerts(t *testing.T) {
	t.Parallel()
	promtool(t, "", "check", "config", "--lint-fatal", contrib+"prometheus.yml")
	promtool(t, "", "test", "rules", contrib+"alerts_test.yml")

	tests, docs := read(t, contrib+"alerts_test.yml"), read(t, "../../../docs/monitoring.md")
	for _, alert := range regexp.MustCompile(`- alert: (\w+)`).FindAllStringSubmatch(read(t, contrib+"alerts.yml"), -1) {
		if !strings.Contains(tests, alert[1]) || !strings.Contains(docs, alert[1]) {
			t.Errorf("the alert %s needs a test, and a line in docs/monitoring.md", alert[1])
		}
	}
}

func TestPromtoolReadsWhatIsServed(t *testing.T) {
	t.Parallel()
	promtool(t, scrape(busy()), "check", "metrics")
}

// promtool checks queries only as rules, so the dashboard's are made into some.
func TestDashboardQueries(t *testing.T) {
	t.Parallel()
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	if err := json.Unmarshal([]byte(read(t, contrib+"dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("no panels: %v", err)
	}
	variables := strings.NewReplacer("$__rate_interval", "5m", "$__range", "1d")
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules += "  - alert: " + panel.Title + "\n    expr: |\n      " + variables.Replace(target.Expr) + "\n"
		}
	}
	promtool(t, rules, "check", "rules", "/dev/stdin")
}

func TestEveryMetricThatIsNamedExists(t *testing.T) {
	served := scrape(busy())
	series := regexp.MustCompile(`\b(postern_\w+)(?:\{([^}]*)\})?`)
	label := regexp.MustCompile(`(\w+)[!=]`)
	for _, file := range []string{contrib + "alerts.yml", contrib + "alerts_test.yml", contrib + "dashboard.json", "../../../docs/monitoring.md"} {
		for _, use := range series.FindAllStringSubmatch(read(t, file), -1) {
			line := regexp.MustCompile(`(?m)^(# TYPE )?` + use[1] + `\b.*\n.*`).FindString(served)
			if line == "" {
				t.Errorf("%s names %s, which is not served", file, use[1])
			}
			for _, name := range label.FindAllStringSubmatch(use[2], -1) {
				if name[1] != "instance" && !strings.Contains(line, name[1]+`="`) {
					t.Errorf("%s: %s has no label %s", file, use[1], name[1])
				}
			}
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	docs := read(t, "../../../docs/monitoring.md")
	for _, name := range Names() {
		if !strings.Contains(docs, "| `"+name+"` |") {
			t.Errorf("docs/monitoring.md has no row for %s", name)
		}
	}
}

type greeter struct{ smtp.Backend } // a probe says QUIT before it needs a session

func TestBlackboxModules(t *testing.T) {
	t.Parallel()
	address := proctest.FreeAddr(t)
	proctest.Start(t, unpacked(t, "prometheus-blackbox-exporter"), "--config.file", contrib+"blackbox.yml", "--web.listen-address", address).
		WaitListening("tcp", address)

	mx, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = mx.Close() }()
	go func() { _ = smtp.NewServer(greeter{}).Serve(mx) }()

	const primary = "example.org MX 10 mx.example.org."
	for _, c := range []struct{ what, module, target, want string }{
		{"a backup that greets", "smtp_greeting", mx.Addr().String(), "1"},
		{"a backup that is down", "smtp_greeting", proctest.FreeAddr(t), "0"},
		{"a backup in the MX set", "backup_in_mx_set", dnstest.Start(t, primary, "example.org MX 20 mx2.example.org.").Addr(), "1"},
		{"a backup that is gone", "backup_in_mx_set", dnstest.Start(t, primary, "example.org MX 20 old-mx2.example.org.").Addr(), "0"},
	} {
		reply, err := http.Get("http://" + address + "/probe?" + url.Values{"module": {c.module}, "target": {c.target}}.Encode())
		if err != nil {
			t.Fatal(err)
		}
		page, _ := io.ReadAll(reply.Body)
		_ = reply.Body.Close()
		if !slices.Contains(strings.Split(string(page), "\n"), "probe_success "+c.want) {
			t.Errorf("%s: want probe_success %s in\n%s", c.what, c.want, page)
		}
	}
}
