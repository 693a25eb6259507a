package cli

import "github.com/postern/postern/check"

// postern is the grammar of the postern command.
type postern struct {
	common

	Init    initCommand    `cmd:"" help:"Write a first policy, and print the lines that wire the MTA."`
	Probe   probeCommand   `cmd:"" help:"Try your own MTA as a stranger would, to show that it is wired right."`
	Serve   serveCommand   `cmd:"" help:"Run every configured daemon in one process."`
	Health  healthCommand  `cmd:"" help:"Ask a running daemon whether it takes mail, and fail if it does not."`
	Check   checkCommand   `cmd:"" help:"Load the policy, warn, and run its tests."`
	Explain explainCommand `cmd:"" help:"Show what the policy does with one message, and why."`
	Why     whyCommand     `cmd:"" help:"Tell a message's story from the history or the decision log."`
	History historyCommand `cmd:"" help:"Erase a person from the history."`
	Stats   statsCommand   `cmd:"" help:"Count the verdicts by rule, in the decision log or the history."`
	Replay  replayCommand  `cmd:"" help:"Show whose verdict the policy would change, over a log, the history or a mailbox."`
	State   stateCommand   `cmd:"" help:"Look into the counters and greylisting."`
	List    listCommand    `cmd:"" help:"Change or show a list in the state store or in Redis."`
	Table   tableCommand   `cmd:"" help:"Look into a list or a table."`
	Lock    lockCommand    `cmd:"" help:"Stop all mail from a login."`
	Unlock  unlockCommand  `cmd:"" help:"Lift the locks on a login or another value."`
	Locks   locksCommand   `cmd:"" help:"List the locks."`
	Contact contactCommand `cmd:"" help:"Keep the senders that a mailbox blocks, allows or knows."`
	Console consoleCommand `cmd:"" help:"Keep the users of the web console."`
	Report  reportCommand  `cmd:"" help:"Send reports."`
	DKIM    dkimCommand    `cmd:"" help:"Make DKIM keys, and check their DNS records."`
	SRS     srsCommand     `cmd:"" help:"Make secrets for rewriting the sender of forwarded mail."`
	Import  importCommand  `cmd:"" help:"Print policy lines for another program's settings."`
	OCSP    ocspCommand    `cmd:"" help:"Keep the MTA's OCSP staple."`
	Schema  schemaCommand  `cmd:"" help:"Print the policy file's JSON Schema, for editors."`
	Docs    docsCommand    `cmd:"" help:"Write manual pages and shell completion."`

	QueueHelper queueHelperCommand `cmd:"" help:"As root, let the console list, release and delete held mail."`
}

// Postern runs the postern command, and returns its exit status.
func Postern(plugins ...check.Type) int {
	var grammar postern
	return run("postern", "A policy host for Postfix, Exim and sendmail.", &grammar, &grammar.common, plugins)
}
