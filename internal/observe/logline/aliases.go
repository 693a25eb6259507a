package logline

import "github.com/postern/postern/internal/policy/door"

// Aliases of the types in package door.
type (
	Decision = door.Decision
	Shadow   = door.Shadow
	Part     = door.Part
)

// The parts, as in package door.
const (
	Front = door.Front
	PRDR  = door.PRDR
	Local = door.Local
)
