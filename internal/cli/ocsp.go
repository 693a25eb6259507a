package cli

import (
	"time"

	"github.com/postern/postern/internal/outbound/staple"
)

type ocspCommand struct {
	Fetch ocspFetchCommand `cmd:"" help:"Get and check a staple for the MTA's own certificate."`
}

type ocspFetchCommand struct {
	Cert   string `required:"" placeholder:"FILE" help:"The certificate and its chain, in PEM."`
	Out    string `required:"" placeholder:"FILE" help:"The DER file that the MTA serves. A failed fetch leaves it as it is."`
	Issuer string `placeholder:"FILE" help:"The issuer, if --cert does not hold it."`
	URL    string `placeholder:"URL" help:"A responder to ask in place of the certificate's own."`
}

func (c *ocspFetchCommand) Run(env *environment) error {
	return staple.Fetch(env.ctx, time.Now(), staple.Request{CertFile: c.Cert, IssuerFile: c.Issuer, URL: c.URL, OutFile: c.Out}, env.stdout)
}
