package setup

import (
	"crypto/tls"
	"errors"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/listener"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/net/listen"
)

// compileConsole checks that no password would cross a network in the clear.
func (s *Setup) compileConsole(problems, warnings *tomlfile.Problems) {
	c := s.Config.Console
	if c == nil {
		return
	}
	literals := func(texts ...string) (list tomlfile.List) {
		for _, text := range texts {
			list = append(list, tomlfile.Entry{Text: text, Pos: c.Pos()})
		}
		return list
	}
	section := listener.Config{Where: c.Where, Listen: c.Listen, Allow: c.Allow, SocketMode: c.SocketMode, SocketGroup: c.SocketGroup}
	if !c.Has("listen") {
		section.Listen = literals("inet:127.0.0.1:10088")
	}
	switch {
	case c.Has("allow"):
	case c.CertFile != "":
		section.Allow = literals("0.0.0.0/0", "::/0")
	default:
		section.Allow = slices.Concat(literals("127.0.0.0/8", "::1"), c.ReverseProxy)
	}
	s.Console, s.ConsoleProxies = listen.Compile(section, s.Lists, problems), s.Lists.Networks(c.ReverseProxy)

	// The Fetch standard lists it as a bad port.
	blocked := func(a listen.Address) bool { return strings.HasSuffix(a.Name, ":10080") }
	if len(c.ReverseProxy) == 0 && slices.ContainsFunc(s.Console.Addresses(), blocked) {
		warnings.Addf(c.At("listen"), "browsers refuse to open port 10080; give the console another, such as 10088")
	}

	err := s.Lists.Guard(func(v table.View) error {
		if v.CoversFamily(s.ConsoleProxies) {
			return errors.New("console.reverse_proxy holds every address, so anyone could claim to be anyone; list only the proxy's own")
		}
		return nil
	})
	if err != nil {
		problems.Addf(c.At("reverse_proxy"), "%v", err)
	}

	switch {
	case (c.CertFile == "") != (c.KeyFile == ""):
		problems.Addf(c.Pos(), "the console needs both cert_file and key_file, or neither")
	case c.CertFile != "":
		_, err := tls.LoadX509KeyPair(string(c.CertFile), string(c.KeyFile))
		if err != nil {
			problems.Addf(c.At("cert_file"), "the console's cert_file and key_file cannot be used: %v", err)
		}
	case len(c.ReverseProxy) == 0:
		for _, a := range s.Console.Addresses() {
			if a.Network != "unix" && !a.Loopback() {
				problems.Addf(c.At("listen"), "%s can be reached from other hosts, so the console needs cert_file and key_file, or reverse_proxy", a)
			}
		}
	}
}
