package bootstrap

import (
	"errors"
	"path/filepath"
	"regexp"
	"testing"
)

// Whatever main.cf holds, what is carried over must be a policy that loads.
func FuzzMainCf(f *testing.F) {
	f.Add("mynetworks = !10.0.0.1 10.0.0.0/30 [::1]/128 localhost\n  192.0.2.1")
	f.Add("relay_domains = !r.example .a.r.example B.example #c\nvirtual_alias_domains = hash:virtual")
	f.Add("myhostname = \"mx\"\nrecipient_delimiter = + -\nsmtpd_milters = { inet:a:1, x=y }")
	namesAFile := regexp.MustCompile(`(^|[^0-9\]])/|cidr:`)
	file := filepath.Join(f.TempDir(), "postern.toml")
	f.Fuzz(func(t *testing.T, lines string) {
		if namesAFile.MatchString(lines) {
			return // the fuzzer must not read this machine's files
		}
		pf := newPostfix(parseSettings(stockMain+lines), parseSettings(lines), settings{"smtp/inet/command": "smtpd"}, nil)
		pf.keys = func(string) ([]string, error) { return nil, errors.New("no such table") }
		p := &Plan{mta: Postfix, ports: portsFrom(usualPort)}
		if errors.Join(p.carryOver(pf, Options{}), p.checkNames(), p.obstructed(Options{})) != nil {
			return
		}
		if err := p.Write(t.Context(), file, true); err != nil {
			t.Errorf("%q: %v", lines, err)
		}
	})
}
