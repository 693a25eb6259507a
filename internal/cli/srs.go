package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/net/resolver"
)

type srsCommand struct {
	Keygen srsKeygenCommand `cmd:"" help:"Make a secret for [srs]."`
}

type srsKeygenCommand struct {
	Out   string `placeholder:"FILE" help:"A new file to write it to (default: standard output)."`
	Group string `placeholder:"NAME" help:"A group that may read that file, such as the daemon's."`
}

func (c *srsKeygenCommand) Validate() error {
	if c.Group != "" && c.Out == "" {
		return errors.New("--group goes only with --out")
	}
	return nil
}

func (c *srsKeygenCommand) Run(env *environment) error {
	line := srs.NewSecret() + "\n"
	if c.Out == "" {
		_, err := fmt.Fprint(env.stdout, line)
		return err
	}
	path, err := filepath.Abs(c.Out)
	if err != nil {
		return err
	}
	err = writePrivate(path, []byte(line), c.Group)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and bounces on their way need its secrets; to add one, run: postern srs keygen >> %[1]s", path)
	} else if err != nil {
		return err
	}
	out := page.New()
	out.Line("Wrote %s. Add this to the policy, with a domain of your own:", path)
	out.Section("[srs]")
	out.Line(`domain  = "srs.example.org"`)
	out.Line("secrets = %q", path)
	return out.Print(env.stdout)
}

// srsWarnings names the DNS records that the SRS domain lacks.
func srsWarnings(ctx context.Context, s *setup.Setup) (warnings []string) {
	if s.Services.SRS == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	domain := s.Services.SRS.Domain
	warn := func(format string, args ...any) {
		warnings = append(warnings, fmt.Sprintf("%s: warning: ", s.Config.SRS.At("domain"))+fmt.Sprintf(format, args...))
	}
	texts, txtErr := resolver.TXT(ctx, s.Services.Resolver, domain)
	isSPF := func(text string) bool { return strings.HasPrefix(strings.ToLower(text)+" ", "v=spf1 ") }
	if txtErr == nil && !slices.ContainsFunc(texts, isSPF) {
		warn("%s has no SPF record, so forwarded mail will not pass SPF; publish one that lists this server", domain)
	}
	hosts, mxErr := resolver.MX(ctx, s.Services.Resolver, domain)
	if mxErr == nil && (len(hosts) == 0 || hosts[0].Host == "") {
		warn("%s has no MX record that takes mail, so bounces may not come back; publish one that names this server", domain)
	}
	if err := cmp.Or(txtErr, mxErr); err != nil {
		warn("the SPF and MX records of %s could not be checked: %v", domain, err)
	}
	return warnings
}
