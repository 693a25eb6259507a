package acl

// compileNothing is for an action whose row says it all: the verdict that ends the
// walk, or none, since every rule that applies is named in the log.
func compileNothing(*compiler, *rule) deed { return always(effect{}) }
