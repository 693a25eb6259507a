package door

import "github.com/postern/postern/internal/mailauth/dkim"

// SigningKey is what one [[sign]] gives for one domain.
type SigningKey struct {
	Domain   string
	Selector string // empty if Err says why it is not known
	File     string
	Signer   dkim.Signer // if Err is nil
	Err      error
}

// Name is where the key is published.
func (k SigningKey) Name() string {
	if k.Selector == "" {
		return k.Domain
	}
	return k.Selector + "._domainkey." + k.Domain
}
