package checks

import (
	"net/url"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/resolver"
)

// shortestSecretPart spares words such as "https" and "Bearer".
const shortestSecretPart = 8

// secretsOf returns what must not be shown of a section's secrets. A service may repeat
// just a part of one in its complaint, such as a header's token or a URL's path.
func secretsOf(section tomlfile.Table) resolver.Secret {
	var hidden []string
	for _, secret := range section.Secrets() {
		if secret.Text == "" {
			continue
		}
		hidden = append(hidden, secret.Text)
		var host string
		if u, err := url.Parse(secret.Text); err == nil {
			host = u.Hostname()
		}
		for part := range strings.FieldsFuncSeq(secret.Text, func(r rune) bool { return strings.ContainsRune(" /:@?&=", r) }) {
			if len(part) >= shortestSecretPart && part != host {
				hidden = append(hidden, part)
			}
		}
	}
	return resolver.NewSecret(hidden...)
}
