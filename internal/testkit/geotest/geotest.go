// Package geotest makes files in the MaxMind DB format, with MaxMind's own writer.
package geotest

import (
	"bytes"
	"net"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
)

// Network is one row of a file. What is left empty is left out.
type Network struct {
	CIDR                string
	Country, Registered string
	ASN                 uint32
}

// File gives the same bytes for the same networks. Its IP version is 4 or 6.
func File(t testing.TB, version int, networks ...Network) []byte {
	t.Helper()
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "Made-up", IPVersion: version, IncludeReservedNetworks: true, BuildEpoch: 1})
	must(err)
	for _, n := range networks {
		record := mmdbtype.Map{}
		for key, code := range map[mmdbtype.String]string{"country": n.Country, "registered_country": n.Registered} {
			if code != "" {
				record[key] = mmdbtype.Map{"iso_code": mmdbtype.String(code)}
			}
		}
		if n.ASN != 0 {
			record["autonomous_system_number"] = mmdbtype.Uint32(n.ASN)
		}
		_, network, err := net.ParseCIDR(n.CIDR)
		must(err)
		must(tree.Insert(network, record))
	}
	var file bytes.Buffer
	_, err = tree.WriteTo(&file)
	must(err)
	return file.Bytes()
}
