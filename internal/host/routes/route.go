package routes

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

var (
	anyRoute = regexp.MustCompile(`^[\w-]*:[ -~]*$`)
	// plainRoute is SMTP or LMTP over TCP to one host, which is what the files in
	// contrib can make Exim and sendmail do. The rest of transport(5) is Postfix's.
	plainRoute = regexp.MustCompile(`^(smtp|relay|lmtp)(?::inet)?:(\[?)([\w.-]+)(\]?)(?::(\d+))?$`)
)

// route is a value of deliver_to.
type route struct {
	plain    bool
	protocol string // "smtp" or "lmtp", if it is plain
	port     string // empty for the protocol's usual one
}

var usualPorts = map[string]string{"smtp": "25", "lmtp": "24"}

func parseRoute(text string) (route, error) {
	if !anyRoute.MatchString(text) {
		return route{}, errors.New("is not TRANSPORT:NEXTHOP, as in lmtp:[127.0.0.1]:24")
	}
	parts := plainRoute.FindStringSubmatch(text)
	if parts == nil {
		return route{}, nil
	}
	r := route{plain: true, protocol: strings.Replace(parts[1], "relay", "smtp", 1), port: parts[5]}
	opened, host, closed := parts[2] != "", parts[3], parts[4] != ""
	if opened != closed {
		return route{}, errors.New("has a bracket without its mate")
	}
	if r.protocol == "smtp" && strings.HasPrefix(text, parts[1]+":inet:") {
		return route{}, errors.New("has inet:, which is only for lmtp")
	}
	if _, err := netip.ParseAddr(host); err == nil && !opened && r.protocol == "smtp" {
		return route{}, fmt.Errorf("would look up the MX records of an address; write [%s]", host)
	}
	if port, err := strconv.ParseUint(r.port, 10, 16); r.port != "" && (err != nil || port == 0) {
		return route{}, errors.New("has a port that is not from 1 to 65535")
	}
	if r.port == usualPorts[r.protocol] {
		r.port = ""
	}
	return r, nil
}

// shortfall names the MTA that cannot follow r as it is wired, or gives "". The
// policy does not say which MTA asks, but it cannot be sendmail without a milter.
func (r route) shortfall(bySender, hasMilter bool) string {
	switch {
	case !r.plain:
		return "only Postfix can follow this route; Exim and sendmail take smtp: or lmtp: to one host name or IPv4 address"
	case !hasMilter:
		return ""
	case bySender:
		return "Postfix and Exim route by sender, but sendmail cannot"
	case r.port != "":
		return fmt.Sprintf("if the MTA is sendmail, this port needs POSTERN_MAILER(`%s', `%s') in sendmail.mc", r.protocol, r.port)
	}
	return ""
}
