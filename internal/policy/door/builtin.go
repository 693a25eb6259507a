package door

// The names under which verdicts that no rule of the file gave are logged.
const (
	RuleDefault    = "default"
	RuleGate       = "relay gate"
	RuleProxy      = "proxy"
	RuleSplit      = "split"
	RuleBlocks     = "blocks"
	RuleRetry      = "mixed verdicts"
	RuleSplitLimit = "split_limit"
	RuleHeaders    = "header limit"
	// RuleLate is in the logs of earlier releases, where RuleRetry is today.
	RuleLate   = "late difference"
	RuleHops   = "hop limit"
	RuleSize   = "max_size"
	RuleLock   = "account lock"
	RuleSign   = "sign"
	RuleNotify = "notify"
	RuleSRS    = "sender rewriting"
)

// BuiltInRules lists those names.
func BuiltInRules() []string {
	return []string{
		RuleDefault, RuleGate, RuleProxy, RuleSplit, RuleRetry, RuleSplitLimit, RuleBlocks, RuleLate,
		RuleHops, RuleHeaders, RuleSize, RuleLock, RuleSign, RuleNotify, RulePath, RuleSRS,
	}
}
