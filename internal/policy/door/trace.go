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
	Result    Result
	Facts     []Reading
}

// Result is what came of a Step. Package explain puts it into words.
type Result struct {
	Kind   ResultKind
	Why    Why    // for PassedOver and Undecided
	Action Action // for Applied, Ruled and Shadowed
	Reply  Reply  // for Ruled
	Detail string // a count, a reason or the cause of a fault, for people only
}

// ResultKind tells the results of a Step apart.
type ResultKind int

// The kinds of Result.
const (
	DoesNotApply ResultKind = iota
	PassedOver              // the rule was not tried, or its failure was ignored
	Waits                   // only the message can decide it
	Undecided               // a fault has kept it from being decided
	Shadowed                // it would have applied, but is in shadow
	Applied                 // and the walk goes on
	Ruled                   // and the walk ends
)

// Why is the reason that a rule was passed over, or is undecided.
type Why int

// The reasons.
const (
	NotPassedOver   Why = iota
	DoorCannot          // this door lacks what the rule needs
	LeftToMilter        // policyd has a milter behind it
	LocalMail           // which is never refused or counted
	RelayedMail         // which is never throttled
	NoStranger          // the client is trusted, or unknown
	ShadowEnded         // a shadow rule above would have ended the walk
	ReplacedAlready     // a rule above has rewritten the address
	SizeUnknown         // Postfix asks before the data
	Unscanned           // the MTA passed no result for a check that needs the body
	AcceptUndecided     // an accept above might have applied
	Failed              // something that the rule needs has failed
)

// Reading is a fact that a rule read.
type Reading struct {
	Name   string `json:"name"`
	Value  string `json:"value"`
	Reason string `json:"reason,omitempty"`
	Check  string `json:"-"` // the check that it comes from, if any
}
