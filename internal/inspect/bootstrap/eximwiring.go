package bootstrap

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// Exim's and Debian's configurations give their ACLs these names.
const (
	stockRcptACL = "acl_check_rcpt"
	stockDataACL = "acl_check_data"
)

// eximPlaces says where the main settings, the ACLs and the routers go.
var eximPlaces = map[eximLayout][3]string{
	eximPlain: {
		"In the main section, in place of any lines that set the same options",
		`Right after "begin acl"`,
		`Right after "begin routers"`,
	},
	debianSplit: {
		"As the new file /etc/exim4/conf.d/main/00_postern",
		"As the new file /etc/exim4/conf.d/acl/25_postern",
		"As the new file /etc/exim4/conf.d/router/050_postern",
	},
	debianSingleFile: {
		"At the end of /etc/exim4/exim4.conf.localmacros, which may be a new file",
		`In /etc/exim4/exim4.conf.template, right after "begin acl"`,
		`In /etc/exim4/exim4.conf.template, right after "begin routers"`,
	},
}

// wireExim puts Postern's ACLs around those that Exim has, so that no check is lost.
func (p *Plan) wireExim(e *exim) error {
	own, ownErr := p.ownACLs(e)
	acl, aclErr := contribFile("exim/postern.acl")
	around, aroundErr := contribFile("exim/debian.acl")
	router, routerErr := contribFile("exim/postern.router")
	main, mainErr := p.eximMain(e)

	var parts []string
	for i, text := range []string{own + main, acl + "\n\n" + around, router} {
		parts = append(parts, fmt.Sprintf("##### %s:\n\n%s", eximPlaces[e.layout][i], text))
	}
	p.Wiring = strings.Join(parts, "\n")
	p.Paste = "Put each of the three parts that were printed where its heading says, and restart Exim."
	return errors.Join(ownErr, aclErr, aroundErr, routerErr, mainErr)
}

func (p *Plan) eximMain(e *exim) (string, error) {
	if e.layout != eximPlain {
		return contribFile("exim/debian.main")
	}
	p.note("If your RCPT ACL has a check for \"too many bad recipients\", take it out. It counts those who are " +
		"told to come again, and Postern's ACLs bring one that does not.")
	p.note("Held mail is frozen. Set timeout_frozen_after = 0s, or Exim will bounce it.")
	main, err := contribFile("exim/main.conf")
	_, options, _ := strings.Cut(main, "\nacl_") // its opening comment is about the whole ACLs
	main = strings.NewReplacer("postern_rcpt", "postern_debian_rcpt", "postern_data", "postern_debian_data").Replace("acl_" + options)
	for _, list := range [][2]string{{"domainlist", "local_domains"}, {"domainlist", "relay_to_domains"}, {"hostlist", "relay_from_hosts"}} {
		_, defined := e.options["+"+list[1]]
		if !defined {
			main += fmt.Sprintf("%s %s =\n", list[0], list[1])
		}
	}
	return main, err
}

// aclName is a name or a file. Anything else is an expansion, or an ACL written in line.
var aclName = regexp.MustCompile(`^[\w./-]+$`)

// ownACLs gives the macros by which contrib/exim/debian.acl finds the operator's ACLs.
func (p *Plan) ownACLs(e *exim) (macros string, err error) {
	for _, option := range []string{"acl_smtp_dkim", "acl_smtp_data_prdr"} {
		if name := e.options[option]; name != "" && !strings.HasPrefix(name, "postern_") {
			p.note("%s is %s. To keep that ACL, leave Postern's line for this option out, and call Postern's ACL from yours.", option, name)
		}
	}
	for _, acl := range []struct{ option, stock, macro, debianMacro string }{
		{"acl_smtp_rcpt", stockRcptACL, "POSTERN_OWN_RCPT", "MAIN_ACL_CHECK_RCPT"},
		{"acl_smtp_data", stockDataACL, "POSTERN_OWN_DATA", "MAIN_ACL_CHECK_DATA"},
	} {
		switch name := cmp.Or(e.options[acl.option], "accept"); {
		case name == acl.stock:
		case strings.HasPrefix(name, "postern_"):
			p.note("Exim asks Postern already. Keep any POSTERN_ macros of your own when you replace its wiring.")
		case !aclName.MatchString(name):
			return "", fmt.Errorf("%s is %q, which another ACL cannot call; make it an ACL with a name, and run postern init again", acl.option, name)
		default:
			macros += acl.macro + " = " + name + "\n"
			if e.layout != eximPlain {
				p.note("Take out your own line for %s. %s still runs, as %s.", acl.debianMacro, name, acl.macro)
			}
		}
	}
	return macros, nil
}
