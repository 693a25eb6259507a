package configured

import "context"

// MaxLinks is the most domains of one message that a DNS list is asked about.
const MaxLinks = 100

type linksKey struct{}

// WithLinks hands the domains of a message's links to a check that ReadsLinks. They
// are not in check.Mail, since no plugin can ask for them.
func WithLinks(ctx context.Context, domains []string) context.Context {
	return context.WithValue(ctx, linksKey{}, domains[:min(len(domains), MaxLinks)])
}

// Links returns what WithLinks was given, up to MaxLinks.
func Links(ctx context.Context) []string {
	domains, _ := ctx.Value(linksKey{}).([]string)
	return domains
}
