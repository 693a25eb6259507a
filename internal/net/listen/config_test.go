package listen

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
)

func compile(dir, text string) (*Spec, error) {
	var c listener.Config
	var p tomlfile.Problems
	tomlfile.Parse(filepath.Join(dir, "f"), []byte(text), &c, &p)
	spec := Compile(c, table.NewLibrary(table.Options{Dir: dir}, &p), &p)
	return spec, p.Err()
}

func mustCompile(t testing.TB, dir, text string) *Spec {
	t.Helper()
	spec, err := compile(dir, text)
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func TestAddresses(t *testing.T) {
	for text, want := range map[string]Address{
		"inet:127.0.0.1:10040":       {"tcp4", "127.0.0.1:10040"},
		"inet:localhost:0":           {"tcp4", "127.0.0.1:0"},
		"inet:[::ffff:192.0.2.1]:25": {"tcp4", "192.0.2.1:25"},
		"inet:[0::1]:25":             {"tcp6", "[::1]:25"},
		"inet:*:25":                  {"tcp", ":25"},
		"inet:MX.example.org:25":     {"tcp", "mx.example.org:25"},
		"unix:run/policy":            {"unix", "/etc/postern/run/policy"},
		"unix:/run/policy":           {"unix", "/run/policy"},
	} {
		spec := mustCompile(t, "/etc/postern", fmt.Sprintf("listen = %q\nallow = '192.0.2.0/24'", text))
		if got := spec.Addresses(); !slices.Equal(got, []Address{want}) {
			t.Errorf("%s gives %#v", text, got)
		}
	}
}

func TestBadConfigurations(t *testing.T) {
	const local = "listen = 'inet:127.0.0.1:1'\n"
	const needsAllow = " can be reached from other hosts, so allow must list the networks that may connect"
	long := "/" + strings.Repeat("a", maxSocketPath)
	for text, want := range map[string]string{
		"\nlisten = []":                    "2: listen needs an address, such as " + addressExamples,
		"listen = '127.0.0.1:1'":           `1: cannot listen on "127.0.0.1:1": an address looks like ` + addressExamples,
		"listen = 'unix:'":                 `1: cannot listen on "unix:": an address looks like ` + addressExamples,
		"listen = 'inet:1@localhost'":      `1: cannot listen on "inet:1@localhost": write inet:HOST:PORT, such as "inet:127.0.0.1:10040" or "inet:[::1]:10040"`,
		"listen = 'inet:[::1]:65536'":      `1: cannot listen on "inet:[::1]:65536": the port must be a number from 0 to 65535`,
		"listen = 'inet:127.0.0.256:1'":    `1: cannot listen on "inet:127.0.0.256:1": "127.0.0.256" is neither an IP address nor a host name`,
		"listen = ['unix:/a',\n'unix:/a']": "2: unix:/a is listed twice",
		"listen = 'inet:0.0.0.0:1'":        "1: inet:0.0.0.0:1" + needsAllow,
		"listen = 'inet::1'":               "1: inet::1" + needsAllow,
		"listen = 'inet:mx.example:1'":     "1: inet:mx.example:1" + needsAllow,
		local + "allow = []":               "2: allow is empty, so no one could connect to inet:127.0.0.1:1",
		local + "socket_mode = '1777'":     `2: socket_mode must be permissions in octal, such as "0660", not "1777"`,
		local + "max_connections = 0":      "2: max_connections must be 1 or more",
		"listen = 'unix:" + long + "'": fmt.Sprintf(`1: cannot listen on "unix:%s": the path %[1]s is %d bytes long, and a socket's can be %d at most`,
			long, len(long), maxSocketPath),
	} {
		if _, err := compile("", text); fmt.Sprint(err) != "f:"+want {
			t.Errorf("%s\n got %v\nwant f:%s", text, err, want)
		}
	}
}

func TestDefaults(t *testing.T) {
	spec := mustCompile(t, "", "listen = 'inet:127.0.0.1:1'")
	for ip, want := range map[string]bool{"127.0.0.9": true, "::1": true, "192.0.2.1": false} {
		if spec.Allow().Contains(netip.MustParseAddr(ip)) != want {
			t.Errorf("is %s allowed? want %v", ip, want)
		}
	}
	if !spec.ProxyFrom().Empty() || spec.mode != 0o660 || spec.maxConnections != 10000 {
		t.Errorf("got %+v", spec)
	}
}

func TestSecondListenerSharesOptions(t *testing.T) {
	var p tomlfile.Problems
	first := listener.Config{Listen: tomlfile.List{{Text: "unix:/a"}}, SocketMode: "600"}
	spec := Compile(first.On(tomlfile.List{{Text: "unix:/b"}}), table.NewLibrary(table.Options{}, &p), &p)
	if p.Err() != nil || spec.mode != 0o600 || !slices.Equal(spec.Addresses(), []Address{{"unix", "/b"}}) {
		t.Errorf("got %+v, %v", spec, p.Err())
	}
}

func TestSameSockets(t *testing.T) {
	spec := mustCompile(t, "", "listen = ['unix:/a', 'inet:localhost:1']")
	for text, want := range map[string]bool{
		"listen = ['inet:127.0.0.1:1', 'unix:/a']\nallow = '::1'":       true,
		"listen = ['unix:/a', 'inet:localhost:2']":                      false,
		"listen = ['unix:/a', 'inet:localhost:1']\nsocket_mode = '600'": false,
	} {
		if spec.SameSockets(mustCompile(t, "", text)) != want {
			t.Errorf("%s: want %v", text, want)
		}
	}
}

func FuzzAddress(f *testing.F) {
	for _, seed := range []string{"inet:127.0.0.1:25", "inet:[fe80::1%lo]:0", "inet:*:1", "unix:a/../b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := parseAddress(tomlfile.Entry{Text: text}); err == nil {
			if again, err := parseAddress(tomlfile.Entry{Text: a.String()}); again != a || err != nil {
				t.Errorf("%v reads back as %v, %v", a, again, err)
			}
		}
	})
}
