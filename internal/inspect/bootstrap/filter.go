package bootstrap

import (
	"net/netip"
	"slices"
	"strings"
)

func (s settings) filters() bool { return s["content_filter"] != "" || s["smtpd_proxy_filter"] != "" }

// takesFilteredMailBack reports whether s is a content filter's return port. Mail
// there was judged on its way in, and a refusal would bounce it.
func (pf *postfix) takesFilteredMailBack(s service) bool {
	host, port := s.address()
	isForPeople := slices.Contains([]string{"smtp", "25", "submission", "587", "submissions", "smtps", "465"}, port) ||
		s.overrides.isOn("smtpd_sasl_auth_enable")
	if s.filters() || isForPeople || !isLoopback(host) && !s.takesOnlyItsNetworks() {
		return false
	}
	// A filter that an access table chooses shows only in how its return port is set up.
	return s.sets("content_filter") || s.sets("smtpd_proxy_filter") || s.sets("smtpd_authorized_xforward_hosts") ||
		slices.Contains(s.list("receive_override_options"), "no_unknown_recipient_checks") ||
		slices.ContainsFunc(pf.services, service.filters)
}

// address splits "127.0.0.1:10025/inet". The host is "" if the name has none.
func (s service) address() (host, port string) {
	name := strings.TrimSuffix(s.name, "/inet")
	colon := strings.LastIndex(name, ":")
	return strings.Trim(name[:max(colon, 0)], "[]"), name[colon+1:]
}

func isLoopback(host string) bool {
	ip, _ := netip.ParseAddr(host) // what is no address is not loopback
	return host == "localhost" || ip.IsLoopback()
}

func (s service) takesOnlyItsNetworks() bool {
	return slices.ContainsFunc([]string{"smtpd_client_restrictions", relayList, recipientList}, func(name string) bool {
		return slices.Equal(s.restrictions(name), []restriction{permitNetworks, "reject"})
	})
}

// filterTransports are the services that carry mail to a content filter, and no other mail.
func (pf *postfix) filterTransports() []string {
	all := []settings{pf.main}
	for _, s := range pf.services {
		all = append(all, s.settings)
	}
	outbound, _, _ := strings.Cut(pf.main["default_transport"], ":")
	var names []string
	for _, s := range all {
		name, _, _ := strings.Cut(s["content_filter"], ":")
		if name != "" && name != outbound && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}
