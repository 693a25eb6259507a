package acl

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/policy/condition"
)

func (c *compiler) compileGeo() {
	country, noCountry := c.geoReader("country")
	c.facts.add("client.country", fact{needs: needClient, Fact: condition.Fact[*trial]{Text: country, Literal: spellCountry, Lacking: noCountry}})

	system, noSystem := c.geoReader("asn")
	number := func(t *trial) float64 {
		n, _ := strconv.ParseFloat(system(t), 64) // 0 if it is not known
		return n
	}
	c.facts.add("client.asn", fact{needs: needClient, kind: asnFact, Fact: condition.Fact[*trial]{Number: number, Lacking: noSystem}})
}

// geoReader looks the client up in the file that this key of [geo] names.
func (c *compiler) geoReader(key string) (read func(*trial) string, lacking error) {
	file := c.services.Geo[key]
	if file == nil {
		lacking = fmt.Errorf(`client.%s needs a file to look in: set [geo] %[1]s = "FILE.mmdb"`, key)
	}
	return func(t *trial) string {
		ip := ipText(t.client.IP)
		return t.lookUp(lookupKey{"geo." + key, ip}, func() (table.Row, error) { return t.policy.services.Geo[key].ForKey(t.ctx, ip) }).Value
	}, lacking
}

var countryCode = regexp.MustCompile(`^([A-Z]{2})?$`)

func spellCountry(literal string) (string, error) {
	code := strings.ToUpper(literal)
	if !countryCode.MatchString(code) || code == "UK" {
		return "", fmt.Errorf(`is never %q; it is a country's code in ISO 3166, such as "DE" or "GB"`, literal)
	}
	return code, nil
}
