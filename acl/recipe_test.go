package acl_test

import (
	"bytes"
	"flag"
	"os"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/geotest"
	"github.com/postern/postern/internal/testkit/policytest"
)

var writeSample = flag.Bool("geo.write", false, "write the recipes' sample-countries.mmdb anew")

// The recipe's own tests have no counters, and so cannot get as far as the lock.
func TestTheRecipeLocksALoginInItsFourthCountry(t *testing.T) {
	const folder, name = "../examples/recipes/", "sample-countries.mmdb"
	sample := geotest.File(t, 4, geotest.Network{CIDR: "192.0.2.0/24", Country: "DE"}, geotest.Network{CIDR: "198.51.100.0/25", Country: "FR"},
		geotest.Network{CIDR: "198.51.100.128/25", Country: "BR"}, geotest.Network{CIDR: "203.0.113.0/24", Country: "JP"})
	if *writeSample {
		equal(t, "writing", os.WriteFile(folder+name, sample, 0o644), nil)
	}
	if saved, err := os.ReadFile(folder + name); !bytes.Equal(saved, sample) {
		t.Errorf("%s is not what this test makes (%v); run it with -geo.write", name, err)
	}
	recipe, err := os.ReadFile(folder + "many-countries.toml")
	equal(t, "reading", err, nil)
	p := policytest.LoadWith(t, string(recipe), map[string]string{name: string(sample)}, setup.Options{}).Policy
	tell(t, p,
		story{mail{login: "ann", client: "192.0.2.1"}, "accept"},
		story{mail{login: "ann", client: "198.51.100.1"}, "accept"},
		story{mail{login: "ann", client: "198.51.100.200"}, "accept"},
		story{mail{login: "ann", client: "192.0.2.2"}, "accept"},
		story{mail{login: "ann", client: "203.0.113.1"}, "450!"},
		story{mail{login: "ann", client: "192.0.2.1"}, "450!"},
		story{mail{login: "bob", client: "203.0.113.1"}, "accept"},
	)
}
