// Package contrib holds the files that wire an MTA to Postern, so that postern
// init prints the very lines that the tests run.
package contrib

import "embed"

// Wiring has the folders postfix, exim and sendmail.
//
//go:embed postfix exim sendmail
var Wiring embed.FS
