package ldaptable

import (
	"testing"

	"github.com/go-ldap/ldap/v3"
)

func FuzzAKeyIsOneValueOfADN(f *testing.F) {
	f.Add(` #a,b+c=d\;<>" `)
	f.Fuzz(func(t *testing.T, key string) {
		if key == "" || string([]rune(key)) != key { // neither is asked for
			return
		}
		dn, err := ldap.ParseDN("cn=" + escapeDN(key) + ",dc=test")
		if err != nil || len(dn.RDNs) != 2 || len(dn.RDNs[0].Attributes) != 1 || dn.RDNs[0].Attributes[0].Value != key {
			t.Errorf("%q gives %v, %v", key, dn, err)
		}
	})
}

func FuzzMemberURL(f *testing.F) {
	f.Add("ldap://host/dc=test?mail,cn?sub?(&%20(a=b) (c=\\*))")
	f.Fuzz(func(t *testing.T, member string) {
		p, err := placeOf(member, []string{"mail"})
		for _, name := range p.attributes {
			if err != nil || !covers("mail", name) {
				t.Errorf("%q asks for %q, with the error %v", member, name, err)
			}
		}
	})
}
