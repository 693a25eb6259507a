// Package policytest loads policies for tests.
package policytest

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/net/resolver"
)

// Load loads a policy in a folder of its own, where its state is kept too. The
// DNS has only the names of the zone lines.
func Load(t testing.TB, policy string, zone ...string) *setup.Setup {
	t.Helper()
	return LoadWith(t, policy, nil, setup.Options{}, zone...)
}

// LoadWith is Load with files beside the policy, by name, and with options.
func LoadWith(t testing.TB, policy string, files map[string]string, o setup.Options, zone ...string) *setup.Setup {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	dns, err := resolver.ParseZone(zone...)
	if err != nil {
		t.Fatal(err)
	}
	o.WrapResolver = func(resolver.Resolver) resolver.Resolver { return dns }
	s, err := setup.Parse(filepath.Join(dir, "postern.toml"), []byte(policy), o)
	if err != nil {
		t.Fatalf("the policy does not load:\n%v", err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// Cases is how many of its n cases a long property tries: all, or a tenth under -short.
func Cases(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

// Compile is Load for a test that needs only the policy.
func Compile(t testing.TB, policy string, zone ...string) *acl.Policy {
	t.Helper()
	return Load(t, policy, zone...).Policy
}
