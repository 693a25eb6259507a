package acl_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestOneTableServesARuleThatAcceptsAndOneThatRefuses(t *testing.T) {
	for prefix, text := range map[string]string{
		"access:": "192.0.2.1 OK\n192.0.2.2 DUNNO\n192.0.2.3 WARN\n192.0.2 REJECT\n",
		"cidr:":   "192.0.2.1 permit\n192.0.2.2 dunno\n192.0.2.3 WARN\n192.0.2.0/24 reject\n",
		"regexp:": "/\\.1$/ OK\n/\\.2$/ DUNNO\n/\\.3$/ WARN\n/^192/ 550 No\n",
	} {
		policy := strings.ReplaceAll(`rule = [
  { client = "TABLE", action = "reject" },
  { client = "TABLE", action = "accept" },
  { action = "defer" },
]`, "TABLE", prefix+"clients")
		tell(t, policytest.LoadWith(t, site+policy, map[string]string{"clients": text}, setup.Options{}).Policy,
			story{mail{client: "192.0.2.1"}, "accept"},
			story{mail{client: "192.0.2.2"}, "451!"},
			story{mail{client: "192.0.2.3"}, "451!"},
			story{mail{client: "192.0.2.4"}, "550!"},
			story{mail{client: "198.51.100.4"}, "451!"},
		)
	}
}

func TestPatternsSeeWhatPostfixShowsThem(t *testing.T) {
	s := policytest.LoadWith(t, site+`rule = [
  { client = "pcre:patterns", action = "reject" },
  { helo = "pcre:patterns", action = "reject" },
  { sender = "pcre:patterns", action = "reject" },
]`, map[string]string{"patterns": "/^dsl-\\d+\\./\n/^[A-Z]+$/i\n/^<>$/\n"}, setup.Options{})
	tell(t, s.Policy,
		story{mail{}, "accept"},
		story{mail{name: "dsl-7.example.net"}, "550!"},
		story{mail{helo: "LAPTOP"}, "550!"},
		story{mail{helo: "laptop"}, "accept"},
		story{mail{from: "<>"}, "550!"},
	)
}

func TestAGroupCannotSmuggleInARecipient(t *testing.T) {
	s := policytest.LoadWith(t, site+`rule = [{ action = "replace_recipient", with = "regexp:aliases" }]
[milterd]`, map[string]string{"aliases": "/^all/ a@example.org, b@example.org\n/^old-(.*)@/ ${1}@example.org\n"}, setup.Options{})
	tell(t, s.Policy,
		story{mail{to: "old-bob"}, "accept>bob"},
		story{mail{to: "all{"}, "accept>a>b"},
		story{mail{to: "old-{local}"}, "550!"},
		story{mail{to: `"old-a,b"@example.org`}, "550!"},
		story{mail{to: "old-"}, "550!"},
	)
}

func TestSpamTrapFillsAStateList(t *testing.T) {
	s := policytest.Load(t, site+`rule = [
  { client = "state:trapped", action = "reject" },
  { recipient = "trap@", action = "list_add", list_add = { list = "state:trapped", value = "client.ip", expire = "1h" } },
]
[milterd]`)
	tell(t, s.Policy, story{mail{to: "trap"}, "accept"})
	proctest.WaitFor(t, "the list to be loaded again", func() bool {
		s.Lists.Refresh(t.Context())
		return mail{}.send(s.Policy).String() == "550!"
	})
	tell(t, s.Policy, story{mail{client: "192.0.2.1"}, "accept"})
	entries, err := s.ListStore.Entries(t.Context(), s.Services.Now(), "state:trapped")
	if err != nil || len(entries) != 1 || entries[0].Expires.IsZero() {
		t.Errorf("the entries are %v, %v", entries, err)
	}
}

func TestLookupGivesAPostfixTablesAnswerAsItIs(t *testing.T) {
	for prefix, text := range map[string]string{"access:": "example.net DUNNO", "regexp:": "/^ann@/ DUNNO", "hash:": "ann@example.net\n DUNNO"} {
		policy := `rule = [{ when = 'lookup("` + prefix + `f", sender.address) == "DUNNO"', action = "reject" }]`
		tell(t, policytest.LoadWith(t, site+policy, map[string]string{"f": text}, setup.Options{}).Policy,
			story{mail{}, "550!"},
			story{mail{from: "bob@example.com"}, "accept"},
		)
	}
}
