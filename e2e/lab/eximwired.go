package lab

import (
	"net"
	"os"
	"strings"
)

// WiredEximConfig describes an Exim that is wired by the files in contrib/exim.
// It takes mail for [Domain], offers PRDR, STARTTLS and DSN, lets any login in
// with [Password], and retries only when its queue is flushed.
type WiredEximConfig struct {
	IP       string   // from NewIP, if a policy must name it first
	Hostname string   // default: Hostname
	Postern  *Postern // whom the ACLs ask
	NextHop  string   // host:port for all mail; default: each domain's MX
	Domains  []string // more local domains

	// Main has more lines for the main section, such as macros. An acl_smtp_
	// option here replaces that of contrib/exim/main.conf.
	Main       string
	ACLs       string
	Routers    string // they come after Postern's, and before the one that takes all
	Transports string // they follow the options of the transport "smtp"
	Rewrite    string

	WithoutRouter bool // leave postern.router out, as by mistake
}

const wiredEximMain = `domainlist relay_to_domains =
qualify_domain = ` + Domain + `
recipient_unqualified_hosts = *
helo_accept_junk_hosts = *
dsn_advertise_hosts = *
message_size_limit = 0
smtp_accept_max = 0
smtp_accept_max_nonmail = 1000
smtp_accept_queue_per_connection = 0
smtp_max_synprot_errors = 1000
received_headers_max = 200
tls_certificate = ` + CertificateFile + `
`

const wiredEximAuthenticators = `
begin authenticators
lab_plain:
  driver = plaintext
  public_name = PLAIN
  server_condition = ${if eq{$auth3}{` + Password + `}}
  server_set_id = $auth2
`

// WiredExim starts an Exim that asks Postern.
func (l *Lab) WiredExim(c WiredEximConfig) *MTA {
	l.t.Helper()
	contrib := func(name string) string { return c.Postern.Rewire(Contrib(l.t, "exim/"+name)) }
	router := contrib("postern.router")
	if c.WithoutRouter {
		router = ""
	}
	return l.Exim(EximConfig{IP: c.IP, Hostname: c.Hostname, Text: strings.Join([]string{
		"domainlist local_domains = " + strings.Join(append([]string{Domain}, c.Domains...), " : "),
		overridden(wiredEximMain+contrib("main.conf"), c.Main), c.Postern.Rewire(c.Main),
		"begin acl", contrib("postern.acl"), c.Postern.Rewire(c.ACLs),
		"begin routers", router, c.Postern.Rewire(c.Routers), l.eximLastRouter(c.NextHop),
		"begin transports", "smtp:\n  driver = smtp\n  interface = LAB_IP", c.Postern.Rewire(c.Transports),
		"begin retry", "* * F,1d,1h",
		"begin rewrite", c.Rewrite,
		wiredEximAuthenticators,
	}, "\n")})
}

// overridden drops the options that others sets too, which Exim would refuse.
func overridden(options, others string) string {
	name := func(line string) string {
		name, _, _ := strings.Cut(line, "=")
		return strings.TrimSpace(name)
	}
	taken := map[string]bool{}
	for line := range strings.Lines(others) {
		taken[name(line)] = true
	}
	var kept strings.Builder
	for line := range strings.Lines(options) {
		if !taken[name(line)] {
			kept.WriteString(line)
		}
	}
	return kept.String()
}

func (l *Lab) eximLastRouter(nextHop string) string {
	// Debian's routers copy routes too.
	const router = "lab_all:\n  transport = smtp\n  self = send\n  same_domain_copy_routing\n"
	if nextHop == "" {
		return strings.Replace(router, "\n", "\n  driver = dnslookup\n", 1)
	}
	host, port, err := net.SplitHostPort(nextHop)
	must(l.t, err)
	return strings.Replace(router, "\n", "\n  driver = manualroute\n", 1) + "  route_list = * " + host + "::" + port
}

// DebianExim starts an Exim on Debian's split configuration, with the files of
// contrib/exim added as docs/exim.md says. Mail for [Domain] and for other
// people's domains goes to nextHop. [Hostname] is its local domain; send no mail
// to the users there, who are this machine's.
func (l *Lab) DebianExim(postern *Postern, nextHop string) *MTA {
	l.t.Helper()
	ip := NewIP()
	name := "debian-" + ip
	dir := l.mkdir(name, 0)
	must(l.t, os.CopyFS(dir+"/conf.d", os.DirFS(unpackedMTAs()+"/etc/exim4/conf.d")))
	for from, to := range map[string]string{
		"debian.main": "main/00_postern", "postern.acl": "acl/25_postern",
		"debian.acl": "acl/26_postern_debian", "postern.router": "router/050_postern",
	} {
		l.WriteFile(name+"/conf.d/"+to, postern.Rewire(Contrib(l.t, "exim/"+from)))
	}
	l.WriteFile(name+"/conf.d/main/00_lab", "CONFDIR = "+dir+"\nMAIN_TLS_ENABLE = yes\nMAIN_TLS_CERTKEY = "+CertificateFile+"\n")
	l.WriteFile(name+"/update-exim4.conf.conf", strings.Join([]string{
		"dc_use_split_config=true", "dc_eximconfig_configtype=smarthost",
		"dc_smarthost=" + strings.Replace(nextHop, ":", "::", 1),
		"dc_other_hostnames=" + Hostname, "dc_relay_domains=" + Domain, "CFILEMODE=644", "",
	}, "\n"))
	l.Run(l.t, "update-exim4.conf", "--confdir", dir, "--output", dir+"/generated")
	text, err := os.ReadFile(dir + "/generated")
	must(l.t, err)
	config := strings.ReplaceAll(string(text), "/etc/aliases", l.WriteFile(name+"/aliases", "postmaster: root\n"))
	return l.Exim(EximConfig{IP: ip, Text: overridden(config, strings.TrimSpace(eximMain))})
}
