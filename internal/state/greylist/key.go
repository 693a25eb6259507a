package greylist

import (
	"net/netip"
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
)

// Triplet returns what the attempt has in common with its retries. Triplets
// are stored, so a change here delays once more the senders whom it affects.
func (a Attempt) Triplet() state.Triplet {
	t := state.Triplet{Client: address.Domain(a.SPFDomain), Sender: "<>", Recipient: a.Recipient.Folded().String()}
	if t.Client == "" {
		t.Client = network(a.Client).String()
	}
	if !a.Sender.IsNull() {
		t.Sender = untagged(address.Fold(a.Sender.Local)) + "@" + a.Sender.Domain
	}
	return t
}

func network(client netip.Addr) netip.Prefix {
	client = client.Unmap()
	if client.Is4() {
		return netip.PrefixFrom(client, 24).Masked()
	}
	return netip.PrefixFrom(client, 64).Masked()
}

var (
	// srs0=HASH=TIME=domain=local, or the same behind srs1=HASH=forwarder=.
	srsTags = regexp.MustCompile(`^(?:srs0|srs1[=+-][^=]+=[^=]+=)[=+-][^=]+=[^=]+=([^=]+=)`)
	// BATV as drafted, and as Microsoft and Barracuda write it.
	batvTag = regexp.MustCompile(`^(?:(?:ms)?prvs1?=[^=]+=|btv1==[^=]+==)`)
	// An earlier draft put the tag last.
	batvLastTag = regexp.MustCompile(`^prvs=(.+)[=/]\d{4}[0-9a-f]{6}$`)
	batvOwnTag  = regexp.MustCompile(`^prvs=\d{4}[0-9a-f]{6}=`)
)

// untagged takes a folded local part. Forwarders and signers wrap each other's
// addresses, so tags come off until none is left.
func untagged(local string) string {
	var origin strings.Builder // the domains that SRS has wrapped
	for strings.Contains(local, "=") {
		if m := srsTags.FindStringSubmatch(local); m != nil {
			origin.WriteString(m[1])
			local = local[len(m[0]):]
		} else if m := batvLastTag.FindStringSubmatch(local); m != nil && !batvOwnTag.MatchString(local) {
			local = m[1]
		} else if tag := batvTag.FindString(local); tag != "" {
			local = local[len(tag):]
		} else {
			break
		}
	}
	if plus := strings.IndexByte(local, '+'); plus > 0 {
		local = local[:plus]
	}
	return origin.String() + maskTokens(local)
}

// maskTokens writes # for each word that looks like a VERP sender's token.
func maskTokens(local string) string {
	var masked strings.Builder
	for start := 0; start < len(local); {
		end := len(local)
		if i := strings.IndexAny(local[start:], "-._=+/"); i >= 0 {
			end = start + i
		}
		if word := local[start:end]; isToken(word, start == 0, end == len(local)) {
			masked.WriteByte('#')
		} else {
			masked.WriteString(word)
		}
		masked.WriteString(local[end:min(end+1, len(local))])
		start = end + 1
	}
	return masked.String()
}

// isToken asks more of a first word, which is often a name such as "ed" or
// "a1". A mistake costs little: two senders at one domain share a triplet.
func isToken(word string, first, last bool) bool {
	hex := word != "" && strings.Trim(word, "0123456789abcdef") == ""
	digit := strings.ContainsAny(word, "0123456789")
	switch {
	case len(word) >= 16 && digit, len(word) >= 8 && hex:
		return true
	case first:
		return hex && digit && !last
	}
	return hex
}
