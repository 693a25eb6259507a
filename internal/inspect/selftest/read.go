package selftest

import (
	"cmp"
	"context"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/opener"
)

func (t *test) readCase() explain.Case {
	kind, err := explain.ParseDoor(t.Door)
	if err != nil {
		t.problems.Addf(t.At("door"), "door: %v", err)
	}
	c := explain.Case{Door: kind, Peer: t.readPeer(kind), Message: t.readMessage()}
	// A test must not pass by day and fail by night.
	c.Time, err = explain.ParseTime(cmp.Or(t.Time, "wed 12:00"), t.setup.Config.Zone())
	if err != nil {
		t.problems.Addf(t.At("time"), "time: %v", err)
	}
	c.SetSender(t.Sender)
	if !t.Has("sender") {
		t.problems.Addf(t.Pos(), `a test needs a sender; "<>" is the null sender`)
	}
	if len(t.Recipient) == 0 {
		t.problems.Addf(t.At("recipient"), "a test needs a recipient")
	}
	for _, entry := range t.Recipient {
		if err := c.AddRecipient(entry.Text); err != nil {
			t.problems.Addf(entry.Pos, "recipient: %v", err)
		}
	}
	return c
}

func (t *test) readPeer(kind door.Kind) door.Peer {
	ip, ok := address.ParseIP(strings.TrimSpace(t.Client))
	switch {
	case !ok && t.Has("client"):
		t.problems.Addf(t.At("client"), "client: %q is not an IP address", t.Client)
	case !ok && kind != door.LocalMilter:
		t.problems.Addf(t.Pos(), "a test needs a client, the IP address that connects")
	}
	if t.Has("port") && (t.Port < 1 || t.Port > 65535) {
		t.problems.Addf(t.At("port"), "port must be from 1 to 65535")
	}
	return door.Peer{IP: ip, Name: t.ClientName, Helo: t.Helo, Login: t.Login, TLS: t.TLS, Port: cmp.Or(t.Port, 25)}
}

// readMessage gives an empty message where the test has none.
func (t *test) readMessage() *message.Message {
	m := &message.Message{Body: message.NewSpool("")}
	for _, line := range t.Headers {
		fields, err := message.ParseHeader([]byte(line.Text))
		if err != nil || len(fields) == 0 {
			t.problems.Addf(line.Pos, `headers: write %q as "Name: value"`, line.Text)
		}
		m.Header = append(m.Header, fields...)
	}
	switch {
	case !t.Has("message"):
	case t.Has("headers"):
		t.problems.Addf(t.At("headers"), "a test takes message or headers, not both")
	default:
		saved, err := readFile(string(t.Message))
		if err == nil {
			return saved
		}
		t.problems.Addf(t.At("message"), "message: %v", err)
	}
	return m
}

func readFile(path string) (*message.Message, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return message.Read(file)
}

func (t *test) readWorld() explain.World {
	zone := new(resolver.Zone)
	for _, line := range t.DNS {
		if err := zone.Add(line.Text); err != nil {
			t.problems.Addf(line.Pos, "dns: %v", err)
		}
	}
	return explain.World{Resolver: zone, Store: opener.Empty(), Redis: givenRedis{tables: t.Tables}, Geo: t.readGeo(), Checks: t.readChecks(), Settings: t.readSettings()}
}

// readChecks gives a result to each check that the test's DNS does not answer.
func (t *test) readChecks() map[string]check.Result {
	known := t.setup.Services.Checks
	results := map[string]check.Result{}
	for name, c := range known {
		if c.Role != configured.DNSList {
			results[name] = check.Result{}
		}
	}
	for name, given := range t.Checks {
		if known[name] == nil {
			t.problems.Addf(given.Pos(), "there is no [check.%s]%s", name, suggest.Hint(name, slices.Collect(maps.Keys(known))))
		}
		results[name] = check.Result{Hit: given.Hit, Score: given.Score, Text: given.Text, Symbols: given.Symbols.Strings(), Action: given.Action}
	}
	return results
}

func (t *test) readSettings() map[string]string {
	known, values := t.setup.Config.Settings, map[string]string{}
	for name, given := range t.Settings {
		setting, exists := known[name]
		switch usual := setting.Default; {
		case !exists:
			t.problems.Addf(t.At("setting"), "there is no [setting.%s]%s", name, suggest.Hint(name, slices.Collect(maps.Keys(known))))
		case (given.Number == nil) != (usual.Number == nil), (given.Flag == nil) != (usual.Flag == nil):
			t.problems.Addf(t.At("setting"), "setting.%s must have the type of its default, %q", name, usual)
		}
		values[name] = given.String()
	}
	return values
}

func (t *test) readTables() table.Answers {
	answers := table.Answers{}
	for name, rows := range t.Tables {
		if strings.HasPrefix(name, "redis:") {
			continue // see givenRedis
		}
		for key, value := range rows {
			if err := t.setup.Lists.Give(answers, name, key, value.String()); err != nil {
				t.problems.Addf(t.At("table"), "table: %v", err)
			}
		}
	}
	return answers
}

// givenRedis answers lookup() from the test.
type givenRedis struct {
	tables map[string]map[string]tomlfile.Scalar
}

func (r givenRedis) Lookup(_ context.Context, key, field string) (string, error) {
	return r.tables["redis:"+key][field].String(), nil
}

// replyStart matches the start of a refusal, or of the 250 that the MTA words itself.
var replyStart = regexp.MustCompile(`^(2|25|250|[45]\d?|[45]\d\d( .*)?)$`)

func (t *test) checkExpect() {
	var actions []string
	for _, action := range []door.Action{door.Accept, door.Reject, door.Defer, door.Hold, door.Discard, door.Junk, door.Divert, door.Notify} {
		actions = append(actions, string(action))
	}
	switch {
	case t.Expect == "" && t.Rule == "":
		t.problems.Addf(t.At("expect"), `a test needs expect, as in expect = "550", or a rule`)
	case t.Expect != "" && !slices.Contains(actions, t.Expect) && !replyStart.MatchString(t.Expect):
		t.problems.Addf(t.At("expect"), `expect: %q is not "250", the start of a refusal, or one of %s%s`,
			t.Expect, strings.Join(actions, ", "), suggest.Hint(t.Expect, actions))
	}
}

func (t *test) checkRule() {
	names := door.BuiltInRules()
	labels := t.setup.Config.Labels(door.BuiltInRules())
	for rule := range t.setup.Config.AllRules {
		names = append(names, rule.Name, labels[rule])
	}
	if t.Rule != "" && !slices.Contains(names, t.Rule) {
		t.problems.Addf(t.At("rule"), "there is no rule named %q%s", t.Rule, suggest.Hint(t.Rule, names))
	}
}
