package bootstrap

import (
	"context"
	"fmt"
	"strings"
)

// readExim fills in the plan for Exim. What it gives to addNetworks and
// addDomains joins what the operator's flags name.
func (p *Plan) readExim(_ context.Context, o Options) (err error) {
	if err := o.needDomains(); err != nil {
		return err
	}
	p.takeMachineName()
	if !o.saysWhoRelays() {
		p.addNetworks(loopback()...)
		p.note(onlyThisMachine)
	}
	p.note("postern check will warn that only Exim can carry out the DMARC rules. It does.")
	p.Paste = "Paste the three parts that were printed into Exim's configuration, and restart Exim."
	p.Wiring, err = eximWiring()
	return err
}

func eximWiring() (string, error) {
	var parts []string
	for _, part := range [][2]string{
		{"main.conf", "In the main section, in place of any lines that set the same options"},
		{"postern.acl", `After "begin acl"`},
		{"postern.router", `Right after "begin routers"`},
	} {
		text, err := contribFile("exim/" + part[0])
		if err != nil {
			return "", err
		}
		parts = append(parts, fmt.Sprintf("##### %s:\n\n%s", part[1], text))
	}
	return strings.Join(parts, "\n"), nil
}
