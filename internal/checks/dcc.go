package checks

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

type dccSettings struct {
	tomlfile.Where
	Server         string            `toml:"server" doc:"Where dccifd listens: inet:HOST:PORT or unix:PATH."`
	ClientOverride map[string]string `toml:"client_override" doc:"For a HELO name or a .domain, the one IP address to report for a whole sending cluster. Any client can claim a HELO name, so do not give an address that DCC whitelists."`
	Headers        tomlfile.List     `toml:"headers" doc:"Header lines such as \"X-Site: one\", which are added to the copy that dccifd gets."`
}

func dccType() builtin {
	return builtin{settings: &dccSettings{Server: "unix:/var/dcc/dccifd"}}
}

func (s *dccSettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	d := &dcc{server: parseServer(s.Server, s.Where, p), overrides: map[string]netip.Addr{}}
	for helo, text := range s.ClientOverride {
		ip, ok := address.ParseIP(text)
		if !ok {
			p.Addf(s.At("client_override"), "client_override for %q: %q is not an IP address", helo, text)
		}
		domain := strings.TrimPrefix(helo, ".")
		if !address.ValidDomain(domain) {
			p.Addf(s.At("client_override"), "client_override: %q is neither a host name nor a .domain", helo)
		}
		d.overrides[strings.TrimSuffix(helo, domain)+address.Domain(domain)] = ip
	}
	for _, line := range s.Headers {
		if _, ok := parseField(line.Text); !ok {
			p.Addf(line.Pos, `%q is not one header line, such as "Name: value"`, line.Text)
		}
		d.headers += line.Text + "\r\n"
	}
	return d
}

// parseField reads one line of the form "Name: value".
func parseField(line string) (check.Field, bool) {
	name, value, found := strings.Cut(line, ":")
	return check.Field{Name: name, Value: value}, found && configured.ValidFieldName(name) && !strings.ContainsAny(value, "\r\n")
}

// dcc speaks the ASCII protocol of dccifd(8).
type dcc struct {
	server    server
	overrides map[string]netip.Addr
	headers   string
}

func (*dcc) Needs() check.Need { return check.Body }

func (d *dcc) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	lines := []string{"header", d.client(mail), safetext.Line(mail.Client.Helo), safetext.Line(mail.Sender)}
	for _, recipient := range mail.Recipients {
		if line := safetext.Line(recipient); line != "" { // an empty line ends the list
			lines = append(lines, line)
		}
	}
	head := strings.Join(lines, "\n") + "\n\n" + d.headers
	return d.server.talk(ctx, func(conn *connection) (check.Result, error) {
		if err := conn.sendAll(head, mail); err != nil {
			return check.Result{}, err
		}
		return readDCC(conn)
	})
}

// client is the address, and after a CR the name. A cluster's members have
// different names, so an override has none.
func (d *dcc) client(mail *check.Mail) string {
	helo := address.Domain(mail.Client.Helo)
	for i := range len(helo) {
		if ip, ok := d.overrides[helo[i:]]; ok && (i == 0 || helo[i] == '.') {
			return ip.String()
		}
	}
	ip := clientIP(mail)
	if ip == "" || mail.Client.Name == "" {
		return ip
	}
	return ip + "\r" + safetext.Line(mail.Client.Name)
}

// readDCC reads the overall result, a line with a letter for each recipient,
// and the X-DCC header field.
func readDCC(r io.Reader) (check.Result, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return check.Result{}, err
	}
	lines := strings.SplitN(string(data), "\n", 3)
	if lines[0] == "T" {
		return check.Result{}, errors.New("dccifd reports a temporary failure")
	}
	if len(lines) < 3 || data[len(data)-1] != '\n' {
		return check.Result{}, nonsense(string(data))
	}
	v, known := map[string]verdict{"A": verdictContinue, "S": verdictContinue, "R": verdictReject, "G": verdictDefer}[lines[0]]
	if !known || strings.Trim(lines[1], "ARG") != "" {
		return check.Result{}, nonsense(string(data))
	}
	return v.result(lines[2]), nil
}
