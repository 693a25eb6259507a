package metrics

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
)

func compile(text string) (*Places, error) {
	var c config.Metrics
	var p tomlfile.Problems
	tomlfile.Parse("/etc/p.toml", []byte(text), &c, &p)
	places := Compile(c, table.NewLibrary(table.Options{}, &p), &p)
	return places, p.Err()
}

func TestEachProcessHasItsOwnPlace(t *testing.T) {
	for text, want := range map[string][3]string{
		``:                            {"[inet:127.0.0.1:10045]", "[inet:127.0.0.1:10046]", "[inet:127.0.0.1:10047]"},
		`listen = "inet:127.0.0.1:0"`: {"[inet:127.0.0.1:0]", "[inet:127.0.0.1:0]", "[inet:127.0.0.1:0]"},
		`listen = "unix:m"`:           {"[unix:/etc/m]", "[unix:/etc/m.milterd]", "[unix:/etc/m.relayd]"},
		"listen = ['inet:[::1]:99', 'inet:*:200']\nallow = '192.0.2.0/24'": {
			"[inet:[::1]:99 inet::200]", "[inet:[::1]:100 inet::201]", "[inet:[::1]:101 inet::202]",
		},
	} {
		places, err := compile(text)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		for daemon, want := range map[string]string{"serve": want[0], "policyd": want[0], "milterd": want[1], "relayd": want[2]} {
			if got := fmt.Sprint(places.For(daemon).Addresses()); got != want {
				t.Errorf("%s: %s listens on %s, want %s", text, daemon, got, want)
			}
		}
	}
	if spec := (*Places)(nil).For("serve"); spec != nil {
		t.Errorf("without a section: %v", spec)
	}
}

func TestMistakesAreReportedOnce(t *testing.T) {
	for text, want := range map[string]string{
		`listen = "inet:0.0.0.0:9000"`:                        "allow must list the networks that may connect",
		`listen = "127.0.0.1:9000"`:                           `an address looks like "inet:`,
		`listen = []`:                                         "listen needs an address",
		`listen = "inet:127.0.0.1:65534"`:                     `relayd needs a place of its own for metrics, but cannot listen on "inet:127.0.0.1:65536"`,
		`listen = ["inet:127.0.0.1:80", "inet:127.0.0.1:82"]`: "relayd would serve metrics on inet:127.0.0.1:82, as another daemon does",
	} {
		_, err := compile(text)
		if err == nil || !strings.HasPrefix(err.Error(), "/etc/p.toml:1: ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want one line with %q", text, err, want)
		}
	}
}
