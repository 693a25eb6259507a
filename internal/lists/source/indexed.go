package source

// Indexed are the types of Postfix's indexed tables. Each reads the text that
// postmap builds the table from, so a change counts before postmap has run.
func Indexed(dir string) []Type {
	var types []Type
	for _, prefix := range []string{"hash:", "btree:", "lmdb:", "texthash:"} {
		types = append(types, fileType(Whole, dir, file{prefix: prefix, indexed: true}))
	}
	return types
}
