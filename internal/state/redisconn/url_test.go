package redisconn

import (
	"reflect"
	"strings"
	"testing"
)

func TestParseURL(t *testing.T) {
	for url, want := range map[string]target{
		"redis://db.example":             {addrs: []string{"db.example:6379"}},
		"REDIS://[2001:db8::1]/3":        {addrs: []string{"[2001:db8::1]:6379"}, db: 3},
		"redis://p@ss@db:7000/":          {addrs: []string{"db:7000"}, password: "p@ss"},
		"rediss://ann:a+b%2F:c@db":       {addrs: []string{"db:6379"}, tls: true, user: "ann", password: "a+b/:c"},
		"rediss://db?ca_file=tls/ca.pem": {addrs: []string{"db:6379"}, tls: true, caFile: "/etc/postern/tls/ca.pem"},
		"redis+sentinel://:p@a,[::1]:1/mail/2?sentinel_password=q%40": {
			addrs: []string{"a:26379", "[::1]:1"}, master: "mail", db: 2, password: "p", sentinelPassword: "q@",
		},
	} {
		if got, err := parseURL(url, "/etc/postern"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", url, got, err)
		}
	}
}

func TestFaultyURLIsExplainedAndNotQuoted(t *testing.T) {
	for url, want := range map[string]string{
		"http://:hunter2@db":                                "begins with redis://",
		"redis://":                                          "needs a host",
		"redis://:hunter2":                                  "needs a host",
		"redis://ann:hunter2":                               "port must be a number",
		"redis://:hunter2/x@db":                             "%2F",
		"redis://:hunter2%zz@db":                            "%25",
		"redis://db/hunter2":                                "database must be a number",
		"redis://db?password=hunter2":                       "options are",
		"redis://db?ca_file=ca.pem":                         "needs TLS",
		"redis://db?sentinel_password=hunter2":              "needs a redis+sentinel://",
		"redis://a,b":                                       "several hosts",
		"rediss://:hunter2@db?ca_file=missing.pem":          "ca_file: open",
		"rediss://db?cert_file=c.pem":                       "together",
		"redis+sentinel://:hunter2@a,b":                     "master's name",
		"redis+sentinel://a/m?sentinel_password=x@hunter2":  "%40",
		"redis+sentinel://a/m?sentinel_password=x&hunter2=": "options are",
	} {
		_, err := New(url, t.TempDir())
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", url, err, want)
		}
	}
}

func FuzzParseURL(f *testing.F) {
	f.Add("redis://ann:", "@db:1/2")
	f.Add("rediss+sentinel://:a/", "b@a,b/m?sentinel_password=x")
	f.Fuzz(func(t *testing.T, before, after string) {
		const secret = "hunter2"
		parsed, err := parseURL(before+secret+"@"+after, "/")
		if strings.Contains(before+after, secret) {
			return
		}
		if err != nil && strings.Contains(err.Error(), secret) || err == nil && strings.Contains(parsed.name(), secret) {
			t.Errorf("the password shows in %q, %v", parsed.name(), err)
		}
	})
}
