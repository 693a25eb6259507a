package resolver

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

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
		`servers = "dns.example"`:                `postern.toml:1: DNS server "dns.example" must be an IP address`,
		`servers = "127.0.0.1:0"`:                "must be an IP address",
		`trusted = "10.0.0.0/8"`:                 `trusted DNS server "10.0.0.0/8" must be an IP address`,
		"servers = '::1'\ntrusted = '192.0.2.1'": `postern.toml:2: trusted DNS server "192.0.2.1" is not in servers`,
		`servers = []`:                           "postern.toml:1: servers is empty",
		`timeout = "0s"`:                         "postern.toml:1: timeout must be more than zero",
	} {
		if _, err := load(text, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestOnlyLoopbackAndNamedServersAreTrusted(t *testing.T) {
	const servers = `servers = ["192.0.2.1", "127.0.0.53", "192.0.2.2:54"]` + "\n"
	for text, want := range map[string]string{
		`servers = ["::1", "127.0.0.1"]`:                 "[[::1]:53 127.0.0.1:53] true",
		`servers = "192.0.2.1"`:                          "[] false",
		servers:                                          "[127.0.0.53:53] false",
		servers + `trusted = "192.0.2.2"`:                "[127.0.0.53:53 192.0.2.2:54] false",
		servers + `trusted = ["192.0.2.2", "192.0.2.1"]`: "[192.0.2.1:53 127.0.0.53:53 192.0.2.2:54] true",
	} {
		client, err := load(text, nil)
		if got := fmt.Sprint(client.trusted, " ", client.trustIn(true) == Secure); got != want || err != nil || client.trustIn(false) != Insecure {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}

	// Both caches have the answer, so nothing is sent.
	mixed, _ := load(servers, nil)
	for _, client := range []*Client{mixed, mixed.validator} {
		client.cache.Set(question{"example.net", dns.TypeMX}, entry{Answer{Trust: client.trustIn(true)}, time.Now().Add(time.Hour)})
	}
	plain, _ := mixed.Lookup(t.Context(), "example.net", dns.TypeMX)
	validated, _ := mixed.Lookup(Validated(t.Context()), "example.net", dns.TypeMX)
	if plain.Trust != Hearsay || validated.Trust != Secure || !slices.Equal(mixed.validator.servers, mixed.trusted) {
		t.Errorf("got %v from all servers, and %v from %v", plain, validated, mixed.validator.servers)
	}
	if next, _ := load(servers+`trusted = "192.0.2.2"`, mixed); next == mixed {
		t.Error("a reload kept the old trust")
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
