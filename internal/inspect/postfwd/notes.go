package postfwd

// note is a way in which Postern differs from postfwd for every rule of some kind,
// so that no other spelling of the rule would help. A policy begins with those that it meets.
type note int

const (
	noteStages note = iota
	noteOK
	noteHold
	noteDeferIfPermit
	noteRecipients
	noteSpelling
	noteReplies
	noteSize
	noteDNSLists
	noteScores
	noteLimits
	noteRcptLimits
	noteSizeLimits
	noteCount
)

func (n note) String() string {
	return [noteCount]string{
		noteStages: "Some rules are for DATA or END-OF-MESSAGE, so Postfix is taken to ask postfwd then too, with all the rules. " +
			"Postern applies such a rule at RCPT already, unless it needs the size.",
		noteOK: `OK has become accept, which also shields the mail from any rules that you add below. Unlike OK, it never lets a client relay, ` +
			`and does not spare the mail the restrictions that Postfix has behind the policy server. Move those into this policy, below these rules.`,
		noteHold:          "hold ends the walk, so rules that you add below do not see held mail. After HOLD, Postfix went on with its restrictions.",
		noteDeferIfPermit: "DEFER_IF_PERMIT has become defer. Mail that a later restriction of Postfix's would have rejected is now deferred first.",
		noteRecipients:    "Postfix holds, discards or adds a header for a whole message. Postern does so only for the recipients that the rule applies to.",
		noteSpelling: "Postern sees a name without its final dot, and a Unicode domain in its xn-- form. " +
			"An address without a domain is all local part, where postfwd saw none.",
		noteReplies: `A name or an address in a reply or a header is in lower case. It is empty where postfwd showed "unknown" or "<>".`,
		noteSize: "A rule on the size waits for the message, and sees its true size, so a refusal below it may come first. " +
			"Before the data, postfwd saw the size that the client declared, or 0.",
		noteDNSLists: "Postern looks up no client that has logged in or is in relay.networks. " +
			"It takes a list for broken if that answers outside 127.0.0.0/8, with an error in 127.255.255.0/24, or for every name.",
		noteScores: "The thresholds are those of this file, and postfwd's own at 5.0. If postfwd is started with --scores, " +
			"add each as a rule such as score=7; action=REJECT, and import again.",
		noteLimits: "A limit's window slides, where postfwd starts a new count when the time is up, so a burst can no longer pass on each side of that moment. " +
			"Mail that a later rule refuses is not counted, +tags share their address's counter, and the counts start at 0.",
		noteRcptLimits: "rcpt() refused a whole message that went over the limit. Postern takes the recipients that fit, and refuses the others.",
		noteSizeLimits: "size() is taken to count at the end of the data. A message that is larger than the whole limit gets 552, since no wait would help.",
	}[n]
}
