package lab

import (
	"cmp"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

// EximLayout is one of the two ways in which Debian keeps Exim's configuration.
type EximLayout string

// The layouts.
const (
	EximSplit      EximLayout = "split"       // the files in conf.d
	EximSingleFile EximLayout = "single file" // exim4.conf.template and exim4.conf.localmacros
)

// WiredEximConfig describes Debian's Exim, wired as docs/exim.md says. It takes
// mail for [Domain], and lets any login in with [Password]. Its own name is local
// too; send no mail to the users there, who are this machine's.
type WiredEximConfig struct {
	IP           string     // from NewIP, if a policy must name it first
	Hostname     string     // default: Hostname
	Layout       EximLayout // default: EximSplit
	Postern      *Postern   // whom the ACLs ask
	NextHop      string     // host:port for all mail; default: each domain's MX
	Domains      []string   // more local domains
	RelayDomains []string   // relay_to_domains; Domain is not local if it is one of them
	Aliases      string     // the text of /etc/aliases

	// Init has flags for "postern init --mta exim". It then writes Postern's policy,
	// and what it prints takes the place of the files in contrib/exim.
	Init []string

	// Main has the operator's own macros and options. An option here replaces
	// Debian's or Postern's.
	Main       string
	ACLs       string
	Routers    string // they come between Postern's and Debian's; "transport = smtp" is Debian's
	Mailboxes  string // more options for the mailboxes' router, such as local_parts
	Transports string // they follow the options of the transport that sends mail out
	Rewrite    string

	Files map[string]string // more files for /etc/exim4, by their paths there

	WithoutRouter bool // leave postern.router out, as by mistake
	WithoutACLs   bool // leave the ACLs out too, as a site does that asks only the maps
}

const eximAuthenticator = `lab_plain:
  driver = plaintext
  public_name = PLAIN
  server_condition = ${if eq{$auth3}{` + Password + `}}
  server_set_id = $auth2
`

// endOfOwnSettings is a macro, since update-exim4.conf takes comments out.
const endOfOwnSettings = "LAB_END_OF_OWN_SETTINGS = yes\n"

// WiredExim starts an Exim that asks Postern. It runs on what update-exim4.conf makes
// of exim4-config's own files. docs/testing.md must give the reason for each difference.
func (l *Lab) WiredExim(c WiredEximConfig) *MTA {
	l.t.Helper()
	c.IP, c.Hostname, c.Layout = cmp.Or(c.IP, NewIP()), cmp.Or(c.Hostname, Hostname), cmp.Or(c.Layout, EximSplit)
	etc := l.installExim(c)
	wiring := eximContribWiring(l.t, c)
	if c.Init != nil {
		wiring = etc.runInit(c)
	}
	etc.paste(wiring)
	for file, text := range c.Files {
		etc.write(file, text)
	}

	own, rest, _ := strings.Cut(etc.generate(), endOfOwnSettings)
	text := own + withoutOptionsOf(eximMain+own, rest)
	text = substitute(l.t, text, "/etc/aliases", etc.write("aliases", c.Aliases))
	text = substitute(l.t, text, "/etc/email-addresses", etc.write("email-addresses", ""))
	text = l.addToExim(text, c)
	return l.Exim(EximConfig{IP: c.IP, Hostname: c.Hostname, Text: c.Postern.Rewire(text)})
}

// DebianExim starts an Exim that is a gateway for [Domain], with no mailboxes.
func (l *Lab) DebianExim(postern *Postern, nextHop string) *MTA {
	l.t.Helper()
	return l.WiredExim(WiredEximConfig{Postern: postern, NextHop: nextHop, RelayDomains: []string{Domain}})
}

func (c WiredEximConfig) localDomains() []string {
	if slices.Contains(c.RelayDomains, Domain) {
		return c.Domains
	}
	return append([]string{Domain}, c.Domains...)
}

// installExim does what installing exim4-config and answering its questions does.
func (l *Lab) installExim(c WiredEximConfig) eximFolder {
	l.t.Helper()
	etc := eximFolder{Lab: l, name: "etc-exim4-" + c.IP}
	etc.dir = l.mkdir(etc.name, 0)
	must(l.t, os.CopyFS(etc.dir, os.DirFS(postmaptest.Unpacked()+"/etc/exim4")))

	kind, split, macros := "internet", "false", "exim4.conf.localmacros"
	if c.NextHop != "" {
		kind = "smarthost"
	}
	if c.Layout == EximSplit {
		split, macros = "true", "conf.d/main/000_localmacros"
	}
	etc.write("update-exim4.conf.conf", strings.Join([]string{
		"dc_eximconfig_configtype='" + kind + "'",
		"dc_use_split_config='" + split + "'",
		"dc_smarthost='" + l.eximHost(c.NextHop) + "'",
		"dc_other_hostnames='" + strings.Join(c.localDomains(), ":") + "'",
		"dc_relay_domains='" + strings.Join(c.RelayDomains, ":") + "'",
		"CFILEMODE='644'\n",
	}, "\n"))
	etc.write(macros, strings.Join([]string{
		"CONFDIR = " + etc.dir,
		"ETC_MAILNAME = " + Domain,
		"MAIN_HARDCODE_PRIMARY_HOSTNAME = " + c.Hostname,
		"MAIN_TLS_ENABLE = yes",
		"MAIN_TLS_CERTKEY = " + CertificateFile,
		"ROUTER_DNSLOOKUP_IGNORE_TARGET_HOSTS = 0.0.0.0",
		"smtp_accept_queue_per_connection = 0",
		c.Main,
		endOfOwnSettings,
	}, "\n"))
	return etc
}

// eximHost spells host:port as an item of one of Exim's lists.
func (l *Lab) eximHost(addr string) string {
	if addr == "" {
		return ""
	}
	host, port, err := net.SplitHostPort(addr)
	must(l.t, err)
	return host + "::" + port
}

var plainTransport = regexp.MustCompile(`(?m)transport = smtp$`)

// addToExim puts the lab's and the test's own drivers among Debian's.
func (l *Lab) addToExim(text string, c WiredEximConfig) string {
	l.t.Helper()
	transport, afterTransport, route := "remote_smtp", "remote_smtp_smarthost:", "driver = dnslookup"
	if c.NextHop != "" {
		transport, afterTransport = "remote_smtp_smarthost", "address_directory:"
		route = "driver = manualroute\n  route_data = " + l.eximHost(c.NextHop)
	}
	mailboxes := strings.Join([]string{
		"lab_mailboxes:", route, "domains = " + strings.Join(c.localDomains(), " : "),
		"transport = " + transport, "same_domain_copy_routing", c.Mailboxes,
	}, "\n  ")
	for line, addition := range map[string]string{
		"begin routers":        c.ACLs,
		"hubbed_hosts:":        plainTransport.ReplaceAllString(c.Routers, "transport = "+transport),
		"userforward:":         mailboxes,
		afterTransport:         "  interface = LAB_IP\n" + c.Transports,
		"begin authenticators": c.Rewrite,
	} {
		text = substitute(l.t, text, "\n"+line+"\n", "\n"+addition+"\n"+line+"\n")
	}
	return text + "\n" + eximAuthenticator
}

var eximOption = regexp.MustCompile(`(?m)^([a-z_]+) *=.*\n`)

// withoutOptionsOf drops the main options that others has, since Exim refuses an
// option that is set twice.
func withoutOptionsOf(others, config string) string {
	taken := map[string]bool{}
	for _, match := range eximOption.FindAllStringSubmatch(others, -1) {
		taken[match[1]] = true
	}
	main, sections, _ := strings.Cut(config, "\nbegin ")
	main = eximOption.ReplaceAllStringFunc(main+"\n", func(line string) string {
		if taken[eximOption.FindStringSubmatch(line)[1]] {
			return ""
		}
		return line
	})
	return main + "begin " + sections
}
