package bootstrap

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/selftest"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/packaging"
)

//go:embed policy.toml.tmpl
var policyTemplate string

// blanks are what the template is filled in with.
type blanks struct {
	MTA                 MTA
	Hostname, Delimiter string
	Domains             []group
	Relays              bool
	Networks, Aliases   []string
	StateURL, Spool     string
	Accounts            accounts
	// The cast of the tests. Domain and Insider may be empty.
	Domain, Outside, Stranger, Insider string
}

func (p *Plan) policy() (string, error) {
	b := blanks{
		MTA: p.mta, Hostname: address.Domain(p.hostname), Delimiter: p.delimiter, Domains: p.domains, Relays: p.relays(), Networks: p.relayEntries,
		StateURL: "sqlite:" + filepath.Join(p.stateDir, "state.db"), Spool: filepath.Join(p.stateDir, "spool"),
		Outside: "b@elsewhere.invalid", Stranger: p.stranger().String(), Accounts: p.accounts, Aliases: p.aliases,
	}
	if len(p.networks) > 0 {
		b.Insider = firstHost(p.networks[0]).String()
	}
	for _, g := range p.domains {
		if i := slices.IndexFunc(g.Entries, address.ValidDomain); i >= 0 && b.Domain == "" {
			b.Domain = g.Entries[i]
		}
	}
	form, err := template.New("policy").Funcs(template.FuncMap{"quote": strconv.Quote}).Parse(p.ports.move(policyTemplate))
	if err != nil {
		return "", err
	}
	var text strings.Builder
	err = form.Execute(&text, b)
	return text.String(), err
}

// stranger is an address for documentation (RFC 5737, RFC 3849) that may not relay.
func (p *Plan) stranger() (ip netip.Addr) {
	for _, text := range []string{"203.0.113.5", "198.51.100.5", "192.0.2.5", "2001:db8::5"} {
		ip = netip.MustParseAddr(text)
		if !slices.ContainsFunc(p.networks, func(network netip.Prefix) bool { return network.Contains(ip) }) {
			break
		}
	}
	return ip
}

func firstHost(network netip.Prefix) netip.Addr {
	if network.IsSingleIP() {
		return network.Addr()
	}
	return network.Addr().Next()
}

// Write saves the policy at path, once it has loaded and passed its own tests.
// A file that is the operator's work is replaced only by force, and then kept.
func (p *Plan) Write(ctx context.Context, path string, force bool) error {
	text, err := p.policy()
	if err != nil {
		return err
	}
	if err := try(ctx, path, text); err != nil {
		return fmt.Errorf("nothing was written, since the policy would be faulty:\n%w", err)
	}
	if err = p.save(path, text, force); errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run this as root, or name another file with --config", err)
	}
	return err
}

func try(ctx context.Context, path, text string) error {
	s, err := setup.Parse(path, []byte(text), setup.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	report := selftest.Run(ctx, s)
	for _, problem := range append(report.Errors, report.Failures...) {
		err = errors.Join(err, errors.New(problem.Text))
	}
	return err
}

// save writes over an old file in place, which keeps its owner, mode and links.
func (p *Plan) save(path, text string, force bool) error {
	old, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return create(path, text)
	case err != nil, string(old) == text:
		return err
	case len(old) == 0, string(old) == packaging.Policy:
	case !force:
		return fmt.Errorf("%s has a policy already; give --force to replace it, or name another file with --config", path)
	default:
		if err := p.keepCopy(path, old); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(text), 0o644)
}

// create makes a file that the daemons' user can read, whatever root's umask is.
func create(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		return err
	}
	return os.Chmod(path, 0o644)
}

func (p *Plan) keepCopy(path string, old []byte) error {
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".old-")
	if err != nil {
		return err
	}
	p.note("The policy that was there is kept as %s.", file.Name())
	_, err = file.Write(old)
	return errors.Join(err, file.Sync(), file.Close())
}
