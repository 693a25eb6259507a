package checks

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/net/resolver"
)

// shortestKey is longer than the names that lists give their zones.
const shortestKey = 12

// keyedServices have zones of the form KEY.LIST.SERVICE.
var keyedServices = []string{"dq.spamhaus.net", "mail.abusix.zone"}

// accessKey finds the labels of a zone that may be a subscriber's key. Hiding one
// too many costs nothing, since the log names the check. A zone that the policy
// keeps as a secret is hidden whole.
func accessKey(zone string, secrets ...tomlfile.Secret) resolver.Secret {
	labels := strings.FieldsFunc(strings.ToLower(zone), func(r rune) bool { return r == '.' || r == ' ' })
	var keys []string
	if len(secrets) > 0 && len(labels) > 0 {
		keys = append(keys, strings.TrimSuffix(zone, "."))
	}
	for i, label := range labels[:max(len(labels)-2, 0)] {
		if len(label) >= shortestKey || slices.Contains(keyedServices, strings.Join(labels[i+2:], ".")) {
			keys = append(keys, label)
		}
	}
	return resolver.NewSecret(keys...)
}
