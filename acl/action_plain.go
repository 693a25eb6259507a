package acl

// compileEnd is for an action whose row says it all: the verdict that ends the walk.
func compileEnd(*compiler, *rule) deed { return always(effect{ends: true}) }

// compileLog asks for nothing, since every rule that applies is named in the log.
func compileLog(*compiler, *rule) deed { return always(effect{}) }
