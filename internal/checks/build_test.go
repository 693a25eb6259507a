package checks

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
)

type echo struct {
	Word string `toml:"word"`
}

func (*echo) Needs() check.Need { return check.Header }

func (e *echo) Run(context.Context, *check.Mail) (check.Result, error) {
	return check.Result{Text: e.Word}, nil
}

var plugins = []check.Type{
	{Name: "echo", New: func(decode func(any) error) (check.Check, error) {
		e := &echo{Word: "default"}
		if err := decode(e); err != nil {
			return nil, err
		}
		if e.Word == "" {
			return nil, errors.New("word is empty")
		}
		return e, nil
	}},
	{Name: "keyless", New: func(func(any) error) (check.Check, error) { return &echo{}, nil }},
	{Name: "nothing", New: func(func(any) error) (check.Check, error) { return nil, nil }},
	{Name: "panics", New: func(func(any) error) (check.Check, error) { panic("boom") }},
	{Name: "twice"}, {Name: "twice"},
}

func TestDefaults(t *testing.T) {
	type traits struct {
		needs   check.Need
		role    configured.Role
		timeout time.Duration
		ignore  bool
		maxSize int64
	}
	for keys, want := range map[string]traits{
		dnsblKeys: {check.Envelope, configured.DNSList, 5 * time.Second, true, 0},
		dnsblKeys + "subject = 'from'\non_error = 'defer'": {check.Header, configured.DNSList, 5 * time.Second, false, 0},
		at("policy", "inet:[::1]:1"):                       {check.Recipient, configured.Delegated, 10 * time.Second, false, 0},
		at("callout", "mx.example:25"):                     {check.Recipient, configured.Delegated, 10 * time.Second, false, 0},
		"type = 'clamd'":                                   {check.Body, configured.Plain, 30 * time.Second, false, 25 << 20},
		"type = 'spamd'\nmax_size = 0":                     {check.Body, configured.Plain, 30 * time.Second, false, 0},
		"type = 'echo'\non_error = 'ignore'":               {check.Header, configured.Plain, 30 * time.Second, true, 0},
		"type = 'keyless'\ntimeout = '2s'":                 {check.Header, configured.Plain, 2 * time.Second, false, 0},
	} {
		all, err := load("[check.x]\n"+keys, Deps{}, plugins...)
		if err != nil {
			t.Fatal(err)
		}
		c := all["x"]
		if got := (traits{c.Needs(), c.Role, c.Timeout, c.IgnoreErrors, c.MaxSize}); got != want {
			t.Errorf("%s: got %+v, want %+v", keys, got, want)
		}
	}
}

func TestPluginReadsItsKeys(t *testing.T) {
	all, err := load("[check.a]\ntype = 'echo'\n[check.b]\ntype = 'echo'\nword = 'own'", Deps{}, plugins...)
	if err != nil {
		t.Fatal(err)
	}
	expect(t, all["a"], newMail(""), check.Result{Text: "default"})
	expect(t, all["b"], newMail(""), check.Result{Text: "own"})
}

func TestBadSections(t *testing.T) {
	for keys, want := range map[string]string{
		"":                                       `1: check x needs a type`,
		"type = 'rspam'":                         `2: unknown check type "rspam"; did you mean "rspamd"?`,
		"type = 'clamd'\nzone = 'x'":             `3: unknown key`,
		"type = 'clamd'\ntimeout = '0s'":         `3: timeout must be more than zero`,
		"type = 'policy'":                        `1: this check needs a server`,
		at("milter", "inet:8891@localhost"):      `3: server "inet:8891@localhost" is neither`,
		at("milter", "inet:8891"):                `3: server "inet:8891" is neither`,
		"type = 'http'\nurl = 'localhost:80'":    `3: this check needs a url`,
		"type = 'dnsbl'":                         `1: this check needs a zone`,
		dnsblKeys + "max_size = '1MB'":           `4: max_size is only for checks that read the body`,
		dnsblKeys + "answers = '127.0.0.0/8'":    `4: answer "127.0.0.0/8": write it as`,
		dnsblKeys + "answers = '128.0.0.2'":      `4: answer "128.0.0.2": a list's answers begin with 127`,
		"type = 'dcc'\nheaders = 'no colon'":     `3: "no colon" is not one header line`,
		"type = 'dcc'\nclient_override.a = 'b'":  `3: client_override for "a": "b" is not an IP address`,
		at("callout", "a:1") + "sender = 'a'":    `4: sender "a" is not a mail address`,
		at("callout", "a:1") + "keep_known='1h'": `4: keep_known must not be shorter`,
		"type = 'echo'\nwrod = 'a'":              `3: unknown key`,
		"type = 'echo'\nword = ''":               `1: echo: word is empty`,
		"type = 'keyless'\nword = 'a'":           `3: unknown key`,
		"type = 'nothing'":                       `1: the nothing plugin returned no check`,
		"type = 'panics'":                        `1: the panics plugin panicked: boom`,
		"type = 'twice'":                         `2: this program was built with two check types named "twice"`,
		"type = 'dcc'\n[check.a-b]\ntype='dcc'":  `3: a condition cannot name the check "a-b"`,
	} {
		all, err := load("[check.x]\n"+keys, Deps{}, plugins...)
		if err == nil || !strings.HasPrefix(err.Error(), "p.toml:"+want) || strings.Contains(err.Error(), "\n") || all["x"] == nil {
			t.Errorf("%q: got %v, want only %s", keys, err, want)
		}
	}
}
