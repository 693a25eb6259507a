// Package packaging holds the policy that an installation starts with.
package packaging

import _ "embed"

// Policy is that file, which postern init may replace while it is untouched.
//
//go:embed postern.toml
var Policy string
