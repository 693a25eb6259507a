package door

import "github.com/postern/postern/internal/mail/address"

// Stage is the point in the SMTP conversation at which rules are walked.
type Stage string

// The stages.
const (
	AtRcpt       Stage = "rcpt"
	AfterMessage Stage = "message"
)

// Step is one rule of one walk, as postern explain shows it.
type Step struct {
	Stage     Stage
	Recipient address.Address // as the client gave it
	Rerouted  address.Address // the new address, while its blocks are walked
	Rule      string
	Where     string // file:line; empty for what is built in
	Result    string
	Facts     []Reading
}

// Waits is the Result of a Step that only the message can decide.
const Waits = "waits for the message"

// Reading is a fact that a rule read.
type Reading struct {
	Name   string `json:"name"`
	Value  string `json:"value"`
	Reason string `json:"reason,omitempty"`
}
