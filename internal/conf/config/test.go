package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Test is one [[test]].
type Test struct {
	tomlfile.Where
	Name       string        `toml:"name" doc:"What the test shows."`
	Door       string        `toml:"door" enum:"milter,postfix,exim,exim-prdr,local" default:"milter" doc:"Who asks Postern, as for 'postern explain --door'."`
	Client     string        `toml:"client" default:"required" doc:"The IP address that connects to the MTA. A test whose door is \"local\" needs none."`
	ClientName string        `toml:"client_name" doc:"The client's forward-confirmed name."`
	Helo       string        `toml:"helo" doc:"The client's HELO name."`
	Login      string        `toml:"login" doc:"The client's login."`
	TLS        bool          `toml:"tls" doc:"If true, the client uses TLS."`
	Port       int           `toml:"port" default:"25" doc:"The MTA's port."`
	Country    string        `toml:"country" doc:"The client's country, in place of what the file in [geo] says."`
	ASN        uint32        `toml:"asn" doc:"The client's AS number, in place of what the file in [geo] says."`
	Time       string        `toml:"time" default:"wed 12:00" doc:"The time that rules see. Write \"sat 22:30\" or \"2026-01-10 22:30\" in the policy's timezone, or \"2026-01-10T21:30:00Z\"."`
	Sender     string        `toml:"sender" default:"required" doc:"The envelope sender. Write \"<>\" for the null sender."`
	Recipient  tomlfile.List `toml:"recipient" default:"required" doc:"The recipients. Each of them must get what is expected."`
	Message    tomlfile.Path `toml:"message" doc:"The message, as an .eml file. Without 'message' and 'headers', the message is empty."`
	Headers    tomlfile.List `toml:"headers" doc:"Header lines, in place of a message file."`
	DNS        tomlfile.List `toml:"dns" doc:"DNS records, as lines of a zone file. Any other name does not exist. Write \"slow.example TIMEOUT\" or \"slow.example SERVFAIL\" to make a name fail."`

	Checks   map[string]TestCheck                  `toml:"check" doc:"What a check finds in a test. A check that is not given finds nothing."`
	Settings map[string]tomlfile.Scalar            `toml:"setting" doc:"The value of each setting that is named here, in place of what its table says."`
	Tables   map[string]map[string]tomlfile.Scalar `toml:"table" doc:"For each table on a server, its keys and their values. A table that is not given is empty."`

	Expect string `toml:"expect" doc:"The answer that is expected: \"250\", the start of a refusal such as \"4\" or \"550 5.7.1\", or an action. The actions are accept, reject, defer, hold, discard, junk, divert and notify."`
	Rule   string `toml:"rule" doc:"The rule that must give the verdict. Write \"default\" if no rule should, and \"relay gate\" for a refusal to relay."`
}

// TestCheck is the result that a test gives a check.
type TestCheck struct {
	tomlfile.Where
	Hit     bool          `toml:"hit" doc:"The value of check.NAME.hit."`
	Score   float64       `toml:"score" doc:"The value of check.NAME.score."`
	Text    string        `toml:"text" doc:"The value of check.NAME.text."`
	Symbols tomlfile.List `toml:"symbols" doc:"The value of check.NAME.symbols."`
	Action  string        `toml:"action" doc:"The value of check.NAME.action."`
}
