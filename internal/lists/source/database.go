package source

import "context"

// Database is a Table whose connection can also run the policy's own queries.
type Database interface {
	Table
	// Query prepares the SQL text around n bound values, so pieces has n+1 items.
	// A value may stand inside a quoted literal. No server is asked.
	Query(pieces []string) (Query, error)
}

// Query is asked as a Table is, with one value for each gap between its pieces.
type Query interface {
	Lookup(ctx context.Context, values []string) (value string, found bool, err error)
}
