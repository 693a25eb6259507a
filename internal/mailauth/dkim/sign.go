package dkim

import (
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/internal/signature"
)

// signedFields are signed where present: those of RFC 6376 §5.4.1, those that
// say how the body is read, and the one that RFC 8058 §4 requires.
var signedFields = strings.Fields(`
	from sender reply-to to cc subject date message-id in-reply-to references
	resent-date resent-from resent-sender resent-to resent-cc resent-message-id
	mime-version content-type content-transfer-encoding content-disposition
	list-id list-help list-subscribe list-unsubscribe list-unsubscribe-post
	list-post list-owner list-archive`)

// addressLists are the signed fields that sendmail writes anew as it delivers.
var addressLists = strings.Fields("reply-to to cc resent-to resent-cc")

var (
	quotedString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	oddComma     = regexp.MustCompile(`(?:^|\s),|,(?:\S|$)`)
)

// willBeRespaced reports whether an address list has a comma that is not just
// ", ". Any sendmail on the way mends that, which would break the signature, and
// RFC 6376 §5.4.1 advises against signing what is likely to change.
func willBeRespaced(field message.Field) bool {
	return slices.ContainsFunc(addressLists, field.Is) && oddComma.MatchString(quotedString.ReplaceAllString(field.Unfolded(), `""`))
}

const (
	fold      = "\r\n\t"
	lineWidth = 68
)

// ErrFrom is Sign's error for a message whose signature could never verify.
var ErrFrom = errors.New("a signed message needs exactly one From header")

// Signer is a key, with the name under which it is published.
type Signer struct {
	domain, selector string
	key              *Key
}

// NewSigner checks that domain and selector can stand in a signature.
func NewSigner(domain, selector string, key *Key) (Signer, error) {
	if err := CheckName(domain, selector); err != nil {
		return Signer{}, err
	}
	return Signer{address.Domain(domain), address.Domain(selector), key}, nil
}

// CheckName refuses a domain or a selector under which no key can be published.
func CheckName(domain, selector string) error {
	name := address.Domain(domain)
	if !address.ValidDomain(name) {
		return fmt.Errorf("%q is not a domain name", domain)
	}
	if !address.ValidDomain(address.Domain(selector) + "." + name) {
		return fmt.Errorf("%q is not a selector: use letters, digits, hyphens and dots", selector)
	}
	return nil
}

// CheckSelector is CheckName for a selector of any domain.
func CheckSelector(selector string) error { return CheckName("a", selector) }

// Sign returns a DKIM-Signature for each signer, to go on top of m, which must
// have had all its edits. The body is read once for all of them.
func Sign(m *message.Message, signers []Signer, now time.Time) ([]message.Field, error) {
	signed := signature.NewMessage(m)
	if len(signed.Fields("from")) != 1 {
		return nil, ErrFrom
	}
	body, err := signed.Body(signature.Relaxed)
	if err != nil {
		return nil, err
	}
	names := []string{"from"} // once more than it occurs, so that none can be added (§8.15)
	for _, name := range signedFields {
		if fields := signed.Fields(name); !slices.ContainsFunc(fields, willBeRespaced) {
			names = append(names, slices.Repeat([]string{name}, len(fields))...)
		}
	}
	covered := signed.Select(names, message.Field{})
	fields := make([]message.Field, len(signers))
	for i, s := range signers {
		field := s.unsigned(names, body.Sum, now)
		data, err := s.key.sign(signature.Digest(signature.Relaxed, covered, field))
		if err != nil {
			return nil, fmt.Errorf("signing for %s: %w", s.domain, err)
		}
		field.Value += wrap(strings.Split(base64.StdEncoding.EncodeToString(data), ""))
		fields[i] = field
	}
	return fields, nil
}

// unsigned is the field up to the value of its b tag.
func (s Signer) unsigned(names []string, bodyHash []byte, now time.Time) message.Field {
	return message.Field{Name: fieldName, Value: strings.Join([]string{
		fmt.Sprintf(" v=1; a=%s; c=relaxed/relaxed;", s.key.kind.Algorithm()),
		fmt.Sprintf("d=%s; s=%s; t=%d;", s.domain, s.selector, now.Unix()),
		"h=" + wrap(strings.SplitAfter(strings.Join(names, ":"), ":")) + ";",
		"bh=" + base64.StdEncoding.EncodeToString(bodyHash) + ";",
		"b=",
	}, fold)}
}

// wrap joins pieces, folding between them where a line is full.
func wrap(pieces []string) string {
	var b strings.Builder
	width := 0
	for _, piece := range pieces {
		if width += len(piece); width > lineWidth {
			b.WriteString(fold)
			width = len(piece)
		}
		b.WriteString(piece)
	}
	return b.String()
}
