package arc

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/internal/signature"
)

const maxSets = 50 // §4.2.1

// The fields of a set, in lower case.
const (
	resultsName   = "arc-authentication-results"
	signatureName = "arc-message-signature"
	sealName      = "arc-seal"
)

// set is what one forwarder added.
type set struct {
	results, signature message.Field
	seal               signature.Signature
}

// readChain returns the sets of m, oldest first, if they have the structure that
// steps 1 to 3 of §5.2 require.
func readChain(m *signature.Message) ([]set, error) {
	var columns [3][]message.Field
	for i, name := range []string{resultsName, signatureName, sealName} {
		var err error
		columns[i], err = byInstance(m.Fields(name))
		if err != nil {
			return nil, err
		}
		if len(columns[i]) != len(columns[0]) {
			return nil, errors.New("a set is incomplete")
		}
	}
	sets := make([]set, len(columns[0]))
	for i := range sets {
		seal, err := parseSeal(columns[2][i], i == 0)
		if err != nil {
			return nil, fmt.Errorf("seal %d: %w", i+1, err)
		}
		sets[i] = set{columns[0][i], columns[1][i], seal}
	}
	return sets, nil
}

// byInstance sorts fields of one name, whose numbers must run from 1 with no gap.
func byInstance(fields []message.Field) ([]message.Field, error) {
	if len(fields) > maxSets {
		return nil, fmt.Errorf("it has more than %d sets", maxSets)
	}
	sorted := make([]message.Field, len(fields))
	for _, field := range fields {
		n := instance(field)
		if n < 1 || n > len(fields) || sorted[n-1].Name != "" {
			return nil, fmt.Errorf("an %s is unnumbered, repeated or out of sequence", field.Name)
		}
		sorted[n-1] = field
	}
	return sorted, nil
}

// instance is a field's number, or 0 if it has none.
func instance(field message.Field) int {
	text := field.Value
	if strings.EqualFold(strings.TrimSpace(field.Name), resultsName) { // §4.1.1: it comes first
		text, _, _ = strings.Cut(text, ";")
	}
	tags, _ := signature.ParseTags(text) // other flaws show when the field is verified
	n, _ := strconv.ParseUint(tags["i"], 10, 8)
	return int(n)
}

func parseSeal(field message.Field, first bool) (signature.Signature, error) {
	seal, err := signature.Parse(field)
	if err != nil {
		return seal, err
	}
	if _, present := seal.Tags["h"]; present { // §4.1.3
		return seal, errors.New("it has an h tag")
	}
	want := "pass"
	if first {
		want = "none"
	}
	if found := seal.Tags["cv"]; !strings.EqualFold(found, want) {
		return seal, fmt.Errorf("its sealer found the chain to be %.20q, not %q", found, want)
	}
	return seal, nil
}

// parseSignature reads an ARC-Message-Signature.
func parseSignature(field message.Field) (signature.Content, error) {
	content, err := signature.ParseContent(field)
	if err == nil && slices.Contains(content.Names, sealName) { // §4.1.2
		err = errors.New("it signs a seal")
	}
	return content, err
}

// sealDigest hashes what the last of sets seals: all of them, in order (§5.1.1).
func sealDigest(sets []set) []byte {
	var fields []message.Field
	for _, s := range sets {
		fields = append(fields, s.results, s.signature, s.seal.Field)
	}
	last := len(fields) - 1
	return signature.Digest(signature.Relaxed, fields[:last], fields[last])
}
