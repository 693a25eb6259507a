package e2e_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

func TestCheckAsRootTriesTheDaemonsAccess(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(officePolicy + lab.BothDoors + `
[[sign]]
domain   = "example.org"
selector = "mail"
key      = "keys/mail.pem"

[[rule]]
sender = "file:blocked.txt"
action = "reject"

[check.ours]
type = "http"
url  = { file = "ours.url" }
`)
	dir := filepath.Dir(postern.WriteFile("blocked.txt", "spam.example\n"))
	postern.WriteFile("keys/README", "")
	postern.WriteFile("ours.url", "http://127.0.0.1/unused\n")
	postern.WriteFile("state.db", "")
	postern.Run(t, "dkim", "keygen", "--domain", "example.org", "--selector", "mail", "--type", "ed25519", "--out", dir+"/keys/mail.pem")
	passwd := l.WriteFile("passwd", "root:x:0:0::/:/bin/sh\npostern:x:64200:64200::/:/bin/false\n")
	group := l.WriteFile("group", "root:x:0:\npostern:x:64200:\nkeys:x:64201:postern\n")

	// Each step starts from files that the user has just enough access to.
	const prepare = `mount --bind "$1" /etc/passwd; mount --bind "$2" /etc/group; cd "$3"
		chmod 755 . keys; chmod 644 postern.toml blocked.txt ours.url; chown postern state.db; chgrp keys keys/mail.pem; chmod 640 keys/mail.pem
		`
	for _, c := range []struct{ change, flags, complaint string }{
		{"", "", ""},
		{"chmod 600 keys/mail.pem", "", "mail.pem"},
		{"chmod 700 keys", "", "mail.pem"},
		{"chmod 600 blocked.txt", "", "blocked.txt"},
		{"chmod 600 ours.url", "", "ours.url: permission denied"},
		{"chmod 600 postern.toml", "", "permission denied"},
		{"chown root state.db", "", "state.db"},
		{"chmod 600 keys/mail.pem", "--user root", ""},
		{"chmod 700 .", "", ""}, // a draft
		{"chmod 700 .", "--user postern", "permission denied"},
		{"", "--user nonesuch", "--user: "},
	} {
		cmd := l.Command("sh", "-ec", prepare+c.change+"\n"+`"$0" check `+c.flags, lab.Binary(t, lab.Serve), passwd, group, dir)
		cmd.Env = append(os.Environ(), "POSTERN_CONFIG="+postern.Config)
		said, err := cmd.CombinedOutput()
		if (err == nil) != (c.complaint == "") || !strings.Contains(string(said), c.complaint) {
			t.Errorf("%+v gave %v:\n%s", c, err, said)
		}
	}
}
