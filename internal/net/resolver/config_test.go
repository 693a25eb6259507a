package resolver

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
)

func load(text string, previous *Client) (*Client, error) {
	var c config.DNS
	var p tomlfile.Problems
	tomlfile.Parse("postern.toml", []byte(text), &c, &p)
	return New(c, previous, &p), p.Err()
}

func TestConfig(t *testing.T) {
	const text = `servers = ["127.0.0.1", "127.0.0.2:5353", "::1", "[::1]", "[::1]:54"]`
	client, err := load(text, nil)
	if got := fmt.Sprint(client.servers, client.timeout); err != nil || got != "[127.0.0.1:53 127.0.0.2:5353 [::1]:53 [::1]:53 [::1]:54] 5s" {
		t.Errorf("got %s, %v", got, err)
	}
	if same, _ := load(text, client); same != client {
		t.Error("a reload lost the cache")
	}
	if other, _ := load(text+"\ntimeout = '2s'", client); other == client {
		t.Error("a reload kept the old timeout")
	}
	for text, want := range map[string]string{
		`servers = "dns.example"`: `postern.toml:1: DNS server "dns.example" must be an IP address`,
		`servers = "127.0.0.1:0"`: "must be an IP address",
		`servers = []`:            "postern.toml:1: servers is empty",
		`timeout = "0s"`:          "postern.toml:1: timeout must be more than zero",
	} {
		if _, err := load(text, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestSystemServers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "resolv.conf")
	if got := fmt.Sprint(systemServers(path)); got != "[127.0.0.1:53]" {
		t.Errorf("without a file: %s", got)
	}
	if err := os.WriteFile(path, []byte("search example.org\nnameserver 127.0.0.53\nnameserver ::1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(systemServers(path)); got != "[127.0.0.53:53 [::1]:53]" {
		t.Errorf("got %s", got)
	}
}

func FuzzServer(f *testing.F) {
	for _, text := range []string{"127.0.0.1", "[::1]:5353", "fe80::1%eth0", "[192.0.2.1]", "192.0.2.1:0"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if server, ok := parseServer(text); ok && (!server.IsValid() || server.Port() == 0) {
			t.Errorf("%q was taken as %v", text, server)
		}
	})
}
