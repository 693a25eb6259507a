package config

import "github.com/postern/postern/internal/conf/tomlfile"

// Test is one [[test]].
type Test struct {
	tomlfile.Where
	Name       string        `toml:"name" doc:"What it shows."`
	Door       string        `toml:"door" enum:"milter,postfix,exim,exim-prdr,local" doc:"Who asks. Default: milter."`
	Client     string        `toml:"client" doc:"The address that connects to the MTA."`
	ClientName string        `toml:"client_name" doc:"Its forward-confirmed name."`
	Helo       string        `toml:"helo" doc:"Its HELO."`
	Login      string        `toml:"login" doc:"Its login."`
	TLS        bool          `toml:"tls" doc:"Whether it uses TLS."`
	Port       int           `toml:"port" doc:"The MTA's port. Default: 25."`
	Country    string        `toml:"country" doc:"Its country, whatever the file of [geo] says."`
	ASN        uint32        `toml:"asn" doc:"Its AS number, whatever the file of [geo] says."`
	Time       string        `toml:"time" doc:"When it sends, as in \"sat 22:30\". Default: \"wed 12:00\"."`
	Sender     string        `toml:"sender" doc:"The envelope sender; \"<>\" is the null sender."`
	Recipient  tomlfile.List `toml:"recipient" doc:"The recipients, each of which must get what is expected."`
	Message    tomlfile.Path `toml:"message" doc:"An .eml file."`
	Headers    tomlfile.List `toml:"headers" doc:"Header lines, in place of a message file."`
	DNS        tomlfile.List `toml:"dns" doc:"Zone lines. Any other name does not exist."`

	Checks   map[string]TestCheck                  `toml:"check" doc:"What a check finds. One that is not given finds nothing."`
	Settings map[string]tomlfile.Scalar            `toml:"setting" doc:"The value of a setting, whatever its table says."`
	Tables   map[string]map[string]tomlfile.Scalar `toml:"table" doc:"The keys and answers of a table on a server. One that is not given is empty."`

	Expect string `toml:"expect" doc:"The start of the reply (\"250\", \"530\", \"550 5.7.1\"), or an action (\"junk\")."`
	Rule   string `toml:"rule" doc:"The rule that must give the verdict."`
}

// TestCheck is the result that a test gives a check.
type TestCheck struct {
	tomlfile.Where
	Hit     bool          `toml:"hit" doc:"check.NAME.hit"`
	Score   float64       `toml:"score" doc:"check.NAME.score"`
	Text    string        `toml:"text" doc:"check.NAME.text"`
	Symbols tomlfile.List `toml:"symbols" doc:"check.NAME.symbols"`
	Action  string        `toml:"action" doc:"check.NAME.action"`
}
