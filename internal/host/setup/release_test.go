package setup_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/inspect/selftest"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/dnstest"
)

// The fixture stands for a site that runs commit 8025193, and must never be
// changed. That commit's postern check passes the policy's tests, and its
// policyd wrote state.db under the policy's rules, just before releaseStopped.
const releaseFixture = "testdata/release-8025193"

var releaseStopped = time.Date(2026, 12, 24, 16, 38, 8, 0, time.UTC)

func loadRelease(t *testing.T) *setup.Setup {
	t.Helper()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(releaseFixture)); err != nil {
		t.Fatal(err)
	}
	key, err := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "dkim.pem"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600); err != nil {
		t.Fatal(err)
	}
	s, err := setup.Load(filepath.Join(dir, "postern.toml"), setup.Options{})
	if err != nil {
		t.Fatalf("the policy does not load:\n%v", err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestReleasedPolicyPassesItsTests(t *testing.T) {
	report := selftest.Run(t.Context(), loadRelease(t))
	if report.Passed != 19 || report.Failed != 0 || len(report.Errors) != 0 {
		t.Errorf("got %+v", report)
	}
}

func TestReleasedStoreDecidesVerdicts(t *testing.T) {
	const stranger, day = "203.0.113.5", 24 * time.Hour
	s := loadRelease(t)
	for _, c := range []struct {
		stored                           string
		later                            time.Duration
		client, login, sender, recipient string
		rule                             string // that defers, or "default"
	}{
		{"3 of 3 recipients", 0, stranger, "ann", "ann@example.org", "b@other.example", "per login"},
		{"3 of 3, an hour ago", time.Hour, stranger, "ann", "ann@example.org", "b@other.example", "default"},
		{"2 of 3 recipients", 0, stranger, "bob", "bob@example.org", "b@other.example", "default"},
		{"2 of 2 messages from this /48", 0, "2001:db8:1:9::1", "", "a@example.net", "bob@example.org", "per network"},
		{"nothing for this /48", 0, "2001:db8:2::1", "", "a@example.net", "bob@example.org", "default"},
		{"a first attempt", 0, stranger, "", "waiting@example.net", "grey@example.org", "default"},
		{"a first attempt, too long ago", 2 * day, stranger, "", "waiting@example.net", "grey@example.org", "greylist"},
		{"a triplet that has passed", 30 * day, stranger, "", "list-456@example.net", "grey@example.org", "default"},
		{"a client with five retries", 30 * day, "198.51.100.78", "", "new@example.net", "grey@example.org", "default"},
		{"nothing for this triplet", 0, stranger, "", "new@example.net", "grey@example.org", "greylist"},
	} {
		world := explain.World{Now: func() time.Time { return releaseStopped.Add(c.later) }, Resolver: dnstest.Zone(t)}
		got := explain.NewPlayer(s, world).Play(t.Context(), explain.Case{
			Door:       door.Milter,
			Peer:       door.Peer{IP: netip.MustParseAddr(c.client), Helo: "pc.example", Login: c.login, Port: 25},
			Sender:     address.Parse(c.sender),
			Recipients: []address.Address{address.Parse(c.recipient)},
		}).Recipients[0]
		if got.Rule != c.rule || got.Fault || got.Reply.Temporary() != (c.rule != "default") {
			t.Errorf("with %s stored: got %+v, want the rule %q", c.stored, got.Verdict, c.rule)
		}
	}
}
