package policyd

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/parts"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/door"
)

// eximHeaderLimit is where Exim cuts $message_headers_raw, without saying so.
const eximHeaderLimit = 64 << 10

func (r *request) eximContent(now time.Time) door.Content {
	header, cut := readEximHeader(r.exim.headers, r.queueID)
	content := door.Content{Message: &message.Message{Header: header}, HeaderCut: cut, Size: r.size, Checks: r.exim.checks}
	content.Parts = parts.FromNames(header, cut, r.exim.parts)
	for _, s := range r.exim.signatures {
		// Exim reports a signature for its domain, and again for its identity.
		signature := door.Signature{Domain: s.domain, Selector: s.selector, Result: string(s.result(now))}
		if !slices.Contains(content.Signatures, signature) {
			content.Signatures = append(content.Signatures, signature)
		}
	}
	return content
}

// namelessField is no field to RFC 5322, but Exim reads the header on past it.
var namelessField = regexp.MustCompile(`(?m)^:.*\n(?:[ \t].*\n)*`)

// readEximHeader gives the fields that the client sent, and whether some are missing.
func readEximHeader(raw, messageID string) (header message.Header, cut bool) {
	if cut = len(raw) >= eximHeaderLimit || raw != "" && !strings.HasSuffix(raw, "\n"); cut {
		raw = raw[:lastFieldStart(raw)]
	}
	if strings.HasPrefix(raw, ":") || strings.Contains(raw, "\n:") { // much quicker than the pattern
		raw = namelessField.ReplaceAllString(raw, "")
	}
	header, err := message.ParseHeader([]byte(raw))

	// The operator may have switched Exim's own Received field off, or put others
	// above it. To drop a relay's in its place would be to believe the next one.
	first := slices.IndexFunc(header, func(f message.Field) bool { return f.Is("Received") })
	if first >= 0 && messageID != "" && strings.Contains(header[first].Value, messageID) {
		header = slices.Delete(header, first, first+1)
	}
	return header, cut || err != nil
}

func lastFieldStart(raw string) int {
	for i := len(raw) - 1; i > 0; i-- {
		if raw[i-1] == '\n' && raw[i] != ' ' && raw[i] != '\t' {
			return i
		}
	}
	return 0
}

// eximSignature is Exim's $dkim_ variables for one signature.
type eximSignature struct {
	domain, selector, status, reason                     string
	algorithm, keyBits, signedNames, expires, bodyLength string
}

const (
	// eximUnlimited is what Exim gives for an x= or l= tag that is not there.
	eximUnlimited = "9999999999999"
	minRSABits    = 1024 // RFC 8301 3.2
)

func (s eximSignature) result(now time.Time) mailauth.Result {
	switch {
	case s.status == "pass" && s.sound(now):
		return mailauth.Pass
	case s.status == "fail":
		return mailauth.Fail
	case s.reason == "pubkey_unavailable":
		return mailauth.TempError
	default:
		return mailauth.PermError
	}
}

// sound makes the checks that Exim leaves to its ACL, and our own verifier makes.
func (s eximSignature) sound(now time.Time) bool {
	bits, _ := strconv.Atoi(s.keyBits)
	expires, _ := strconv.ParseInt(s.expires, 10, 64)
	signsFrom := slices.ContainsFunc(strings.Split(s.signedNames, ":"), func(name string) bool {
		return strings.EqualFold(strings.TrimSpace(name), "From")
	})
	strong := s.algorithm == "ed25519-sha256" || s.algorithm == "rsa-sha256" && bits >= minRSABits // RFC 8301 3.1
	return strong && signsFrom &&                                                                  // RFC 6376 6.1.1
		expires >= now.Unix() && // RFC 6376 3.5
		s.bodyLength == eximUnlimited // RFC 6376 8.2
}

// unverified stands in for results that did not come. With no signatures at all,
// honest mail would fail DMARC.
func unverified(signers string) []door.Signature {
	var signatures []door.Signature
	for signer := range strings.SplitSeq(signers, ":") {
		if signer != "" && !strings.Contains(signer, "@") {
			signatures = append(signatures, door.Signature{Domain: signer, Result: string(mailauth.TempError)})
		}
	}
	return signatures
}
