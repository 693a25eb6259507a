// Package check is what a Go plugin implements. A check looks at a mail and
// says what it found; the operator's rules read that as check.NAME.hit, .score
// and so on, and decide for each recipient what follows. Postern runs a check
// only when a rule needs it, keeps the result for the rest of the message, and
// applies the timeout, on_error, max_size and on_oversize keys itself.
//
// A plugin hands its [Type] to postern.Main. docs/plugins.md has a whole
// example. Structs here may gain fields, so name the fields in their literals.
package check

import (
	"context"
	"io"
	"net/netip"
)

// Check is one [check.NAME] section, ready to run.
type Check interface {
	// Needs says how much of a mail Run must see, and so at which stage of
	// the SMTP session it can run. The answer must never change.
	Needs() Need

	// Run examines a mail. It is called for many mails at once, must not
	// change the Mail, and should return when ctx ends. An error means that
	// there is no answer; its text goes to the log and never to the client.
	// After five errors in a row, Run is given a test mail from a client in
	// 127.0.0.0/8, and the check is paused only if that fails too.
	Run(ctx context.Context, mail *Mail) (Result, error)
}

// Need is the part of a mail that a check must see.
type Need int

const (
	// Envelope is the client and the sender. The check runs once a message,
	// as early as the first RCPT.
	Envelope Need = iota
	// Recipient adds Mail.Recipient. The check runs once for each recipient.
	Recipient
	// Header adds Mail.Header and Mail.FromDomain. The check runs once, after
	// the message.
	Header
	// Body adds Mail.Open. The check runs once, after the message, in milterd.
	Body
)

// Mail is what is known of a message. Most of it comes from
// outside and may hold any bytes. Addresses are written as in SMTP, without
// the angle brackets.
type Mail struct {
	ID         string // the same in every run about one message, and for no other
	Client     Client
	Hostname   string   // our own name
	Relayed    bool     // it came through an external relay, which Client is behind
	Sender     string   // "" for the null sender
	Recipient  string   // the one in question, for a check that needs Recipient
	Recipients []string // those accepted so far
	QueueID    string   // the MTA's, or "" if it has none yet
	Size       int64    // in bytes; before the message, what the client declared or 0
	FromDomain string   // of the From field; "" unless there is exactly one
	Header     []Field  // from the top, without this MTA's own Received field

	// Open returns a fresh reader of the whole message, header and body, with
	// CRLF line ends. The reader is good until Run returns.
	Open func() io.Reader
}

// Client is the original client: the host that sent the mail, as opposed to a
// load balancer or an external relay in between.
type Client struct {
	IP    netip.Addr // not valid when the client is unknown
	Name  string     // "" unless forward-confirmed
	Helo  string
	Login string // "" unless it has logged in
	TLS   bool
}

// Field is a header field. Value is all that follows the colon, with its
// leading space and its folds, undecoded.
type Field struct {
	Name, Value string
}

// Result is what a check found. It decides nothing: rules do.
type Result struct {
	Hit     bool     // check.NAME.hit: it found what it looks for
	Score   float64  // check.NAME.score
	Text    string   // check.NAME.text: one line, which a rule may show the client
	Symbols []string // check.NAME.symbols: the names of the findings
	Action  string   // check.NAME.action: what the check would do, in its own words

	// Header lists fields to add to the message. A value that lacks its
	// leading space gets one, and a line break in it becomes a fold.
	Header []Field
}

// Type is a kind of check: a value for the type key of a [check.NAME] section.
type Type struct {
	Name string

	// New makes the check for one section, each time the configuration is
	// loaded. It must leave nothing open or running, since a check is never
	// closed, and `postern check` calls it too.
	//
	// decode fills a pointer to a struct from the section's keys, by the
	// fields' `toml:"key"` tags; a field whose key is absent keeps its value.
	// A string, or a map of strings, with the tag `secret:"true"` can also be
	// given as { file = "PATH" } or { env = "NAME" }.
	// Call it at most once. It returns an error if a key is unknown or a
	// value does not fit, and New should then return that error.
	New func(decode func(settings any) error) (Check, error)
}
