package authimport

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/tomltext"
)

// spfDefaults has every key of policyd-spf 3.0. Those with a number here take only numbers.
var spfDefaults = map[string]string{
	"HELO_reject": "Fail", "Mail_From_reject": "Fail", "PermError_reject": "False", "TempError_Defer": "False",
	"Reject_Not_Pass_Domains": "", "No_Mail": "False", "HELO_pass_restriction": "", "Mail_From_pass_restriction": "",
	"skip_addresses": "127.0.0.0/8,::ffff:127.0.0.0/104,::1", "Whitelist": "",
	"HELO_Whitelist": "", "Domain_Whitelist": "", "Domain_Whitelist_PTR": "",
	"TestOnly": "1", "defaultSeedOnly": "1", "Mock": "", "Prospective": "", "Per_User": "",
	"Header_Type": "SPF", "Authserv_Id": "HOSTNAME", "SPF_Enhanced_Status_Codes": "Yes", "Reason_Message": "",
	"Lookup_Time": "20", "Void_Limit": "2", "InternalHosts": "127.0.0.1", "MacroList": "",
	// These change no verdict. Postern's header never names a recipient.
	"debugLevel": "1", "QueueID": "", "Hide_Receiver": "", "Whitelist_Lookup_Time": "10",
	"Socket": "", "PidFile": "", "UserID": "", "UMask": "7", "IntHosts": "",
}

type spfImport struct {
	Policy
	settings map[string]line
	shadow   bool
	checked  []string // the conditions under which mail is judged at all
}

// PolicydSPF imports a policyd-spf.conf.
func PolicydSPF(path string) (*Policy, error) {
	i := &spfImport{settings: map[string]line{}}
	if err := i.read(path); err != nil {
		return nil, err
	}
	switch mock, prospective := i.settings["Mock"], i.settings["Prospective"]; {
	case mock.value != "":
		i.note("%s: any value of Mock, even False, makes policyd-spf check nothing, so there is no rule.", mock.at)
	case prospective.value != "":
		i.differs(prospective, "Postern judges only the client's own address, so nothing is carried over")
	default:
		i.note("Postern does not judge logins or relay.networks by SPF. Its replies and its header have other words than " +
			"policyd-spf's, exempt clients get the header too, and a check may take 15 seconds instead of 20.")
		i.convertHeader()
		i.reviewTheRest()
		i.convertExemptions()
		i.convertVerdicts()
	}
	return &i.Policy, nil
}

func (i *spfImport) read(path string) error {
	lines, err := readLines(path)
	if err != nil {
		return err
	}
	var names []string
	for name, value := range spfDefaults {
		i.settings[name], names = line{name: name, value: value, at: tomlfile.Pos{File: path}}, append(names, name)
	}
	slices.Sort(names)
	for _, l := range lines {
		name, value, _ := strings.Cut(l.text, "=")
		l.name, l.value = strings.TrimSpace(name), strings.TrimSpace(value)
		usual, known := spfDefaults[l.name]
		switch {
		case strings.Count(l.text, "=") != 1:
			i.differs(l, "left out, since policyd-spf ignores a line that has no = or more than one")
			continue
		case !known:
			i.differs(l, "left out, since policyd-spf 3.0 has no key of exactly this name%s", suggest.Hint(l.name, names))
			continue
		}
		if _, err := strconv.Atoi(usual); err == nil {
			number, err := strconv.Atoi(l.value)
			if err != nil {
				return fmt.Errorf("%s: %s must be a whole number, not %q", l.at, l.name, l.value)
			}
			l.value = strconv.Itoa(number)
		}
		i.settings[l.name] = l
	}
	return nil
}

func (i *spfImport) value(name string) string { return i.settings[name].value }

func (i *spfImport) convertHeader() {
	switch kind := i.settings["Header_Type"]; {
	case kind.value == "None":
	case strings.Contains(kind.value, "AR"):
		i.addResultsHeader(i.settings["Authserv_Id"])
		i.differs(kind, "Postern's Authentication-Results also has DKIM, DMARC and ARC, and so needs milterd or Exim")
	default:
		i.set("spf.header", "true")
	}
}

// reviewTheRest names what Postern has no counterpart for.
func (i *spfImport) reviewTheRest() {
	for _, lost := range []struct {
		name, why string
		spares    bool // it keeps some mail from being refused
	}{
		{"Domain_Whitelist", "Postern cannot exempt by another domain's SPF record; add that domain's networks to spf_exempt", true},
		{"Per_User", "write each user's settings as a [[destination]] block", true},
		{"HELO_pass_restriction", `Postern cannot call a restriction of Postfix; write it as rules with spf.helo == "pass"`, true},
		{"Mail_From_pass_restriction", `Postern cannot call a restriction of Postfix; write it as rules with spf.result == "pass"`, false},
		{"InternalHosts", "add these hosts to spf_exempt", true},
		{"MacroList", "rules cannot read the MTA's macros; try server.port", true},
		{"defaultSeedOnly", "policyd-spf 3.0 ignores this key, but older ones refused nothing with it", true},
		{"Lookup_Time", "Postern gives SPF 15 seconds", false},
		{"Void_Limit", "Postern allows 2 lookups that find nothing, as RFC 7208 says", false},
	} {
		if l := i.settings[lost.name]; l.value != spfDefaults[lost.name] {
			i.differs(l, "%s", lost.why)
			i.shadow = i.shadow || lost.spares
		}
	}
	if l := i.settings["Reason_Message"]; !canFillIn(l.value) {
		i.differs(l, "only {rejectdefer} and {spf} can be filled in, so the replies have other words")
	}
	if l := i.settings["No_Mail"]; l.value == "True" {
		i.differs(l, `Postern cannot tell the record "v=spf1 -all" from others that fail`)
		i.shadow = true
	}
	if i.shadow {
		i.note("The rules are in shadow, since they might refuse mail that policyd-spf let pass. Deal with the lines below, then take shadow out.")
	}
	if i.value("TestOnly") == "0" {
		i.note("The rules are in shadow, since policyd-spf refuses nothing with TestOnly = 0.")
		i.shadow = true
	}
}

func (i *spfImport) convertExemptions() {
	var tests []string
	if networks := slices.Concat(i.networksIn("skip_addresses"), i.networksIn("Whitelist")); len(networks) > 0 {
		tests = append(tests, "listed("+tomltext.InlineArray(networks)+", client.ip)")
	}
	if l := i.settings["HELO_Whitelist"]; l.value != "" {
		i.differs(l, "policyd-spf looks up the HELO's address; here the client's confirmed name must be the HELO")
		tests = append(tests, "client.helo in "+tomltext.InlineArray(i.domainsIn(l))+" && client.name == client.helo")
	}
	if l := i.settings["Domain_Whitelist_PTR"]; l.value != "" {
		i.differs(l, "policyd-spf believes any PTR record; here the name must be forward-confirmed")
		for ending := range strings.SplitSeq(strings.ToLower(l.value), ",") {
			tests = append(tests, "client.name endsWith "+tomltext.Quote(ending))
		}
	}
	i.checked = i.exempt("spf_exempt", tests)
}

func (i *spfImport) networksIn(name string) (networks []string) {
	l := i.settings[name]
	if l.value == "" {
		return nil
	}
	for entry := range strings.SplitSeq(l.value, ",") {
		network, ok := parseNetwork(entry)
		if !ok {
			i.differs(l, "policyd-spf stops reading at %q, which has a space or is not a network, so that and the rest are left out", entry)
			break
		}
		if !network.Addr().Is4In6() { // which no client of Postfix has, but Postern would read as IPv4
			networks = append(networks, network.String())
		}
	}
	return networks
}

// parseNetwork takes an address, or a network that has no bits set past its length or netmask.
func parseNetwork(text string) (network netip.Prefix, ok bool) {
	host, length, hasLength := strings.Cut(text, "/")
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return network, false
	}
	for bits := range ip.BitLen() + 1 {
		mask := netip.PrefixFrom(netip.AddrFrom4([4]byte{255, 255, 255, 255}), bits).Masked().Addr()
		if length == strconv.Itoa(bits) || ip.Is4() && length == mask.String() || !hasLength && bits == ip.BitLen() {
			network = netip.PrefixFrom(ip, bits)
		}
	}
	return network, network.IsValid() && network == network.Masked()
}
