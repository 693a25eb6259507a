package opendkim

import "strings"

// otherSettings change what is signed, or how, in a way that [[sign]] cannot.
var otherSettings = map[string]string{
	"BodyLengthDB":        "Postern always signs the whole body",
	"ChangeRootDirectory": "the paths below may be inside that folder",
	"DontSignMailTo":      "a signature cannot depend on the recipients",
	"ExemptDomains":       "leave those domains out of domain, or name them in when",
	"IdentityHeader":      "Postern writes no i= tag",
	"MacroList":           "Postern signs for logins, relay.networks and local mail, whatever the macros",
	"MaximumSignedBytes":  "Postern always signs the whole body",
	"MTA":                 "Postern signs for logins, relay.networks and local mail, whatever the MTA's name",
	"OmitHeaders":         "Postern signs a fixed set of headers",
	"PeerList":            `to leave a client's mail unsigned, add !listed("ADDRESS", client.ip) to when`,
	"RemoveOldSignatures": "a remove_header rule can do that",
	"ReplaceRules":        "Postern signs the headers as they are",
	"ResignMailTo":        "Postern never signs a stranger's mail",
	"SenderMacro":         "Postern chooses the key by From",
	"SetupPolicyScript":   "Postern runs no Lua, so what the script signs is left out",
	"SignatureTTL":        "Postern's signatures do not expire",
	"SignHeaders":         "Postern signs a fixed set of headers",
}

// reviewSettings finds the differences that are not in the tables.
func (i *importer) reviewSettings() {
	differs := func(name, why string) {
		if i.has(name) {
			i.differences.Addf(i.get(name).at, "%s is not carried over: %s", name, why)
		}
	}
	is := func(name, value string) bool {
		return strings.EqualFold(strings.TrimPrefix(i.get(name).value, "csl:"), value)
	}
	for name, why := range otherSettings {
		if name != "RemoveOldSignatures" || i.isOn(name) {
			differs(name, why)
		}
	}
	if !strings.Contains(i.get("Mode").value, "s") {
		differs("Mode", "OpenDKIM only verified, but these entries sign")
	}
	if is("SignatureAlgorithm", "rsa-sha1") {
		differs("SignatureAlgorithm", "Postern signs with SHA-256")
	}
	if !is("SenderHeaders", "From") {
		differs("SenderHeaders", "Postern chooses the key by From")
	}
	if !is("OversignHeaders", "From") {
		differs("OversignHeaders", "Postern oversigns only From")
	}
}

// advice is what the rest of the policy needs, for the same mail to be signed.
func (i *importer) advice() []string {
	hosts := "127.0.0.1"
	if i.has("InternalHosts") {
		hosts = "the InternalHosts of " + i.get("InternalHosts").at.String()
	}
	return []string{
		"Postern signs for logins and for relay.networks. Add " + hosts + " to relay.networks.",
		"Mail from the sendmail command is signed only with milterd.local_listen.",
		"The user that Postern runs as must be able to read the keys.",
	}
}
