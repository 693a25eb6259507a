package door

// Evidence is what the history keeps of a Decision, beyond its line in the log.
type Evidence struct {
	Trusted  bool // the client has logged in, or is in relay.networks
	External bool // the recipient is outside local_domains
	// Facts are what the rule that gave the verdict has read.
	Facts []Reading

	// These are known only after the message.
	From, Subject, MessageID string
	ARC                      string
	Scores                   []Score
}

// Score is what one check said of a message.
type Score struct {
	Check string  `json:"check"`
	Hit   bool    `json:"hit,omitempty"`
	Score float64 `json:"score"`
}

// ConditionFailed stands in a reason before an error that may quote the message.
const ConditionFailed = "its condition failed: "
