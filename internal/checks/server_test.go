package checks

import (
	"net"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
)

func FuzzServerAddress(f *testing.F) {
	for _, text := range []string{"inet:127.0.0.1:783", "[::1]:783", "unix:clamd.ctl", "inet:783", "unix:"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var problems tomlfile.Problems
		s := parseServer(text, tomlfile.Where{}, &problems)
		if problems.Err() != nil || s.network == "unix" && s.address != "" {
			return
		}
		if host, port, err := net.SplitHostPort(s.address); err != nil || host == "" || port == "" {
			t.Errorf("%q was taken as %+v", text, s)
		}
	})
}
