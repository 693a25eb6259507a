package resolver

import (
	"context"
	"regexp"
	"strings"
)

// Secret is the labels of a name that must not be shown, such as the access key
// in a DNS list's zone. The zero Secret hides nothing.
type Secret struct{ labels *regexp.Regexp }

// NewSecret returns a Secret of these labels, in any letter case.
func NewSecret(labels ...string) Secret {
	if len(labels) == 0 {
		return Secret{}
	}
	var quoted []string
	for _, label := range labels {
		quoted = append(quoted, regexp.QuoteMeta(label))
	}
	return Secret{regexp.MustCompile("(?i)" + strings.Join(quoted, "|"))}
}

// Hide returns text without the secret.
func (s Secret) Hide(text string) string {
	if s.labels == nil {
		return text
	}
	return s.labels.ReplaceAllLiteralString(text, "HIDDEN")
}

type secretKey struct{}

// WithSecret keeps s out of what a Recorder notes of the lookups made with the
// returned context. The caller must still Hide it in their errors and answers.
func WithSecret(ctx context.Context, s Secret) context.Context {
	return context.WithValue(ctx, secretKey{}, s)
}

func secretOf(ctx context.Context) Secret {
	s, _ := ctx.Value(secretKey{}).(Secret)
	return s
}
