package postfwd

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// piece is an item or an action of a generated rule, with the feature that it stands for.
type piece struct{ feature, text string }

type madeRule struct {
	id     string
	items  []piece
	action piece
	layout piece // its text is what joins the fields
}

// ruleSet is a generated postfwd.cf.
type ruleSet struct {
	rules []madeRule
	// asksLater says that Postfix asks at the end of the data too, and unless there are limits, at DATA.
	asksLater, hasLimits bool
}

// DIR stands for the folder of listFiles.
const madeMacros = `
&&DYNAMIC {
	client_name==unknown       # no confirmed name
	client_name=~\.(dyn|DSL)\.
}
&&OFFICE { client_address=192.0.2.0/25, 198.51.100.8 ; };
&&STAFF { \
	sasl_username==ann; sasl_username==bob@example.org; \
	encryption_protocol=.; \
};
&&ODD {
	&&DYNAMIC
	helo_name=!!\.
}
&&LISTS { rbl=one.bl.example, two.bl.example; rbl=three.bl.example/^127\.0\.0\.[34]$/60 };
`

func listFiles() map[string]string {
	return map[string]string{
		"networks":  "# offices\n192.0.2.0/25\n203.0.113.9   # one host\n",
		"nested":    "file:DIR/networks\n198.51.100.77/24\n",
		"table":     "198.51.100.0/24   OK\n203.0.113.9 OK\n",
		"mixed":     "spam.example REJECT\npartner.example OK\n",
		"domains":   "Spam.example\n\nother.example\n",
		"addresses": "ann@partner.example\nEve@spam.example\n",
		"tagged":    "ann+news@partner.example\n<>\n",
		"patterns":  "^mail\\d*\\.\n/\\.dsl\\./\n!!\\.example$\n",
		"logins":    "ann\ncarol\n",
		"mailboxes": "bob@example.org\n",
		"zones":     "one.bl.example\ntwo.bl.example\n",
	}
}

func madeZone() []string {
	return []string{
		"9.113.0.203.one.bl.example A 127.0.0.2", `9.113.0.203.one.bl.example TXT "see the list"`,
		"9.113.0.203.two.bl.example A 127.0.0.2", "9.113.0.203.three.bl.example A 127.0.0.2", "9.113.0.203.three.bl.example A 127.0.0.4",
		"7.100.51.198.one.bl.example A 127.0.0.10", "7.100.51.198.three.bl.example A 127.0.0.3",
		"200.2.0.192.two.bl.example A 127.0.0.2", "200.2.0.192.three.bl.example A 127.0.0.2",
		"spam.example.names.bl.example A 127.0.0.2", "a.dyn.example.names.bl.example A 127.0.0.2",
		// postfwd never asks for this one, 2001:db8::25.
		"5.2" + strings.Repeat(".0", 22) + ".8.b.d.0.1.0.0.2.one.bl.example A 127.0.0.2",
	}
}

// itemsByFeature has those that do not read the recipient.
func itemsByFeature() map[string][]string {
	return map[string][]string{
		"macro":        {"&&DYNAMIC", "&&OFFICE", "&&STAFF", "&&DYNAMIC; client_name=^mail"},
		"nested macro": {"&&ODD"},
		"equality": {"sender==ANN@partner.example", "sender_domain==spam.example", "sender_domain == partner.example; sender_domain==other.example",
			"helo_name==localhost", "sasl_username==Ann", "sender_localpart==ann", "server_port==587"},
		"inequality": {"sender_domain!=partner.example", "sasl_username!=ann", "helo_name != localhost", "sender!=eve@spam.example", "client_name!=mail.partner.example"},
		"pattern": {`sender=@PARTNER\.example$`, `sender=~/^(ann|eve)[@+]/`, `helo_name~=^\[`, `client_name=\d{2}`, "sender_domain=partner.example",
			`helo_name=^[^.]+$`, `sasl_username=~^(.+)$`, `sender_localpart=^[A-D]`, `helo_name=^\S+\.EXAMPLE$`, "sasl_method=.", "server_port=^2", "sasl_username=^$"},
		"negation": {"sender=!!partner", "sender_domain==!!(spam.example)", "sasl_username = !!( (ann|carol) )", `helo_name!~\.`, `client_name=~!!/^mail/`,
			"client_address=!!(192.0.2.0/24)", "client_address!=203.0.113.9", "sasl_username!=!!ann", "sasl_username==!!ann", "encryption_protocol=!!."},
		"unknown name":        {"client_name==unknown", "client_name=^unknown$", "client_name!=unknown", "client_name=know", `client_name=^[a-z]+$`, `client_name=^[\d.]*$`},
		"null sender":         {"sender==<>", "sender!=<>", "sender=^<>$", "sender=^$", "sender!~@", "sender_domain=^$", "sender=."},
		"network":             {"client_address=192.0.2.0/25", "client_address==198.51.100.99/24", "client_address==2001:db8::25", "client_address=0.0.0.0/0; helo_name=x"},
		"list":                {"client_address=192.0.2.200 , 203.0.113.0/28,198.51.100.8", "sender==<>; sender==eve@spam.example; sender=^bob"},
		"two items":           {"client_name==$$helo_name", "client_name==!!($$(helo_name))", "sender!=$$sasl_username", "sasl_username==$$sender_localpart"},
		"file of hosts":       {"client_address=file:DIR/networks", "client_address=lfile:DIR/networks, 192.0.2.200", "client_address=file:DIR/nested"},
		"file of names":       {"sender_domain==file:DIR/domains", "sender==lfile:DIR/addresses", "sender==file:DIR/tagged", "sasl_username==file:DIR/logins", "sasl_username==file:DIR/mailboxes"},
		"file of regexp":      {"client_name=file:DIR/patterns", "helo_name=~file:DIR/patterns"},
		"table":               {"client_address=table:DIR/table", "sender_domain==table:DIR/mixed"},
		"rbl":                 {"rbl=one.bl.example", "&&LISTS", "rbl=file:DIR/zones", "rbl!=two.bl.example"},
		"rbl answers":         {`rbl=three.bl.example/^127\.0\.0\.4$/60`, `rbl=one.bl.example/127.0.0.1`},
		"rblcount":            {"&&LISTS; rblcount=2", "rblcount=3; &&LISTS", "rbl=one.bl.example,two.bl.example; rblcount=2"},
		"rhsbl":               {"rhsbl_sender=names.bl.example"},
		"rhsbl of the client": {"rhsbl=names.bl.example", "rhsbl_client=names.bl.example"},
		"time":                {"time=08:30:00-17:00:00", "time=!!06:00:00 - 17:00:00", "time=-08:30:00", "time=17:00:00-24:00:00, 00:00:00-06:00:00"},
		"days":                {"days=Mon-Fri", "days=sat, SUN", "days!=2-4", "days=Thu-", "days=0-2"},
		"months":              {"months=Feb-Apr", "months=!!1", "months=-Feb"},
		"date":                {"date=27.02.2031-02.03.2031", "date=01.03.2031-", "date!=28.02.2031"},
	}
}

type generator struct {
	*rand.Rand
	items    map[string][]string
	features []string
}

func newGenerator(seed uint64) generator {
	items := itemsByFeature()
	return generator{rand.New(rand.NewPCG(seed, 20)), items, slices.Sorted(maps.Keys(items))}
}

func pick[T any](g generator, from ...T) T { return from[g.IntN(len(from))] }

func (g generator) oneOf(feature string, texts ...string) piece {
	return piece{feature, pick(g, texts...)}
}

// rule has one or two items. Two of one key would be alternatives, which the items have among them already.
func (g generator) rule(id string, action piece) madeRule {
	r := madeRule{id: id, action: action, layout: pick(g,
		piece{"", "; "}, piece{"", " ;  "}, piece{"backslash", "; \\\n    "}, piece{"indented line", "\n\t"}, piece{"indented line", " ; # why\n\n  "})}
	r.action.text = strings.ReplaceAll(action.text, "ID", id)
	for range 1 + g.IntN(4)/3 {
		feature := pick(g, g.features...)
		if len(r.items) == 0 || !strings.Contains(feature, "bl") || !strings.Contains(r.items[0].feature, "bl") {
			r.items = append(r.items, g.oneOf(feature, g.items[feature]...))
		}
	}
	return r
}

func (g generator) refusal() piece {
	return pick(g,
		g.oneOf("REJECT", "REJECT ID", "reject 5.1.8 ID {x}", "REJECT 4.7.9 ID", "REJECT"),
		g.oneOf("DEFER", "DEFER ID", "DEFER_IF_PERMIT ID", "defer_if_permit 4.3.2 ID", "DEFER"),
		g.oneOf("reply code", "550 ID", "421 4.3.0 ID", "554 5.7.1 ID, isn't it"),
		g.oneOf("item in reply", "REJECT ID $$client_address said $$(helo_name).", "450 ID <$$sender_domain>"))
}

// flow is an action that steers postfwd. A jump leads up to three rules down.
func (g generator) flow(at int) piece {
	return pick(g, g.oneOf("DUNNO", "DUNNO", "dunno"), piece{"jump", fmt.Sprintf("jump(R%d)", at+2+g.IntN(3))})
}

func (g generator) action(at int) piece {
	return pick(g, g.refusal(), g.refusal(), g.refusal(), g.flow(at), g.flow(at), pick(g,
		piece{"OK", "OK"}, piece{"HOLD", "HOLD ID"}, piece{"DISCARD", "DISCARD"}, piece{"WARN", "WARN ID"}, piece{"", "note(ID)"}))
}

func (g generator) scoring(at int) piece {
	return pick(g, g.oneOf("score", "score(2.5)", "score(+1,7)", "score(3.3)"), g.oneOf("score", "score(2.5)", "score(4)"),
		pick(g, g.oneOf("lower score", "score(-2)", "score(-0.5)"), g.oneOf("score set or multiplied", "score(=1)", "score(*2)")),
		pick(g, g.flow(at), g.refusal()))
}

func (g generator) setting(at int) piece {
	return pick(g, g.oneOf("set", "set(flag=1)", "set(class=gold, flag=0)", "set(class=iron)"), g.oneOf("set a sum", "set(n+=1)", "set(n=2)", "set(n-=1,flag=2)"), g.flow(at))
}

const madeRules = 9

func (g generator) ruleSet(kind int) ruleSet {
	var s ruleSet
	add := func(r madeRule) { s.rules = append(s.rules, r) }
	add(madeRule{id: "SETS", items: []piece{{"", "helo_name==never"}}, action: piece{"", "set(flag=1, class=none, n+=1)"}})
	for at := range madeRules {
		id := fmt.Sprint("R", at)
		switch kind {
		case 0, 1:
			add(g.plainRule(id, at))
		case 2:
			add(g.scoreRule(id, at))
		case 3:
			add(g.variableRule(id, at))
		case 4:
			s.asksLater = true
			add(g.stagedRule(id, at))
		default:
			if at < 3 {
				add(g.rule(id, pick(g, g.flow(at), g.refusal())))
			} else {
				add(madeRule{id: id, action: piece{"", "note()"}})
			}
		}
	}
	for at := madeRules; at < madeRules+4; at++ { // for the jumps
		add(madeRule{id: fmt.Sprint("R", at), action: piece{"", "note()"}})
	}
	switch kind {
	case 2:
		s.rules = slices.Insert(s.rules, 0, g.thresholds()...)
	case 4:
		add(madeRule{id: "DATA", items: []piece{{"", "protocol_state==DATA; helo_name==localhost"}}, action: piece{"DATA", "REJECT DATA"}})
		large := madeRule{id: "END", items: []piece{{"", "protocol_state==END-OF-MESSAGE; size>4000"}}, action: piece{"size in reply", "REJECT $$size"}}
		s.rules = slices.Insert(s.rules, g.IntN(madeRules), large)
	case 5:
		s.asksLater, s.hasLimits = true, true
		s.rules = append(s.rules, g.limits()...)
	}
	return s
}

func (g generator) plainRule(id string, at int) madeRule {
	r := g.rule(id, pick(g, g.action(at), g.action(at), g.action(at), g.action(at), piece{"PREPEND", "PREPEND X-Rule: ID $$client_address"}))
	if word, _ := splitAction(r.action.text); word != "HOLD" && word != "DISCARD" && g.IntN(5) == 0 {
		r.items = []piece{g.oneOf("recipient", "recipient==bob@example.org", "recipient_localpart=^post", "recipient_domain==example.net", "recipient==file:DIR/mailboxes")}
	}
	if g.IntN(12) == 0 {
		r.items, r.action = []piece{{"", "rbl=one.bl.example"}}, piece{"dnsbltext", "REJECT $$rblcount $$dnsbltext"}
	}
	return r
}

func (g generator) scoreRule(id string, at int) madeRule {
	r := g.rule(id, g.scoring(at))
	if at > 4 && g.IntN(4) == 0 {
		r.items, r.action = []piece{g.oneOf("request_score", "request_score>=2.5", "request_score=<-0.5", "request_score==4", "request_score!<3")}, piece{"", "DEFER " + id}
	}
	return r
}

func (g generator) thresholds() []madeRule {
	threshold := func(score, action string) madeRule {
		return madeRule{id: "T" + score, items: []piece{{"", "score=" + score}}, action: piece{"threshold", action}}
	}
	return pick(g, nil,
		[]madeRule{threshold("5.0", "REJECT five")},
		[]madeRule{threshold("4.2", "DEFER four"), threshold("6.5", "REJECT six")},
		[]madeRule{threshold("4", "HOLD")},
		[]madeRule{threshold("3.3", "jump(R12)")})
}

func (g generator) variableRule(id string, at int) madeRule {
	switch {
	case at == 0:
		return madeRule{id: id, items: []piece{{"", "&&LISTS; rblcount=all"}}, action: piece{"rblcount=all", "set(hits=$$rblcount)"}}
	case at < 5:
		return g.rule(id, g.setting(at))
	}
	test := g.oneOf("variable", "flag==1", "flag!=1", "class=^g", "class==!!iron; flag>0", "n>=2", "n==1", "n!=1", "n<0", "hits>=2", "hits==1")
	return madeRule{id: id, items: []piece{test}, action: piece{"", "REJECT " + id}}
}

func (g generator) stagedRule(id string, at int) madeRule {
	r := g.rule(id, g.action(at))
	switch g.IntN(4) {
	case 0:
		r.items = append(r.items, g.oneOf("protocol_state", "protocol_state==RCPT", "protocol_state=!!END"))
	case 1:
		r.items = append(r.items, piece{"protocol_state", "protocol_state==END-OF-MESSAGE"})
	case 2:
		r.items = []piece{{"", "protocol_state=^END"}, g.oneOf("comparison", "size>3000", "size>=3000", "size=3000", "size=<1000", "size<2000", "size!>2000", "size!<2000", "size==2000", "size!=2000")}
	}
	return r
}

// limits are last, and no mail meets two, since Postern does not count what a later rule refuses.
// A message has two recipients, so rcpt() has an even maximum.
func (g generator) limits() []madeRule {
	by := func() string {
		return pick(g, "client_address", "$$client_address", "sasl_username", "client_name", "sender_domain", "helo_name")
	}
	over := func() string {
		return pick(g, "450 4.7.1 slow down", "REJECT too much", "DEFER a/b")
	}
	limit := func(id, items, feature, action string) madeRule {
		return madeRule{id: id, items: []piece{{"", items}}, action: piece{feature, action}}
	}
	return []madeRule{
		limit("L1", "protocol_state==RCPT; sender=spam|<>", "rate()", fmt.Sprintf("rate(%s/%d/3600/%s)", by(), 1+g.IntN(4), over())),
		limit("L2", "sender=^ann.*partner", "rcpt()", fmt.Sprintf("rcpt(%s/%d/86400/%s)", by(), 2+2*g.IntN(2), over())),
		limit("L3", "protocol_state==END-OF-MESSAGE; sender=^bob", "size()", fmt.Sprintf("size(%s/5000/600/%s)", by(), over())),
		limit("L4", "protocol_state==END-OF-MESSAGE; sender=other", "rate() of messages", fmt.Sprintf("rate(%s/1/60/%s)", by(), pick(g, over(), "HOLD"))),
	}
}

func (s ruleSet) text(dir string) string {
	text := madeMacros
	for _, r := range s.rules {
		fields := []string{"id=" + r.id}
		for _, it := range r.items {
			fields = append(fields, it.text)
		}
		text += strings.Join(append(fields, "action="+r.action.text), cmp.Or(r.layout.text, "; ")) + "\n"
	}
	return strings.ReplaceAll(text, "DIR", dir)
}

// without gives, by feature, the rule sets that lack one use of it.
func (s ruleSet) without() map[string][]ruleSet {
	lacking := map[string][]ruleSet{}
	for i, r := range s.rules {
		change := func(feature string, changed madeRule) {
			other := s
			other.rules = slices.Clone(s.rules)
			other.rules[i] = changed
			lacking[feature] = append(lacking[feature], other)
		}
		idle := madeRule{id: r.id, action: piece{"", "note()"}}
		change(r.action.feature, idle)
		change(r.layout.feature, idle)
		for j, it := range r.items {
			fewer := r
			fewer.items = slices.Delete(slices.Clone(r.items), j, j+1)
			change(it.feature, fewer)
		}
	}
	delete(lacking, "")
	return lacking
}

// mail is one message, as Postfix describes it.
type mail struct {
	at         time.Time
	attributes string
	recipients []string
	size       int
}

func (g generator) mails(s ruleSet) []mail {
	mails := make([]mail, 60)
	for i := range mails {
		login := pick(g, "", "", "", "", "", "ann", "Bob@example.org", "bob+x@example.org", "carol")
		client := pick(g, "192.0.2.1", "192.0.2.200", "198.51.100.7", "198.51.100.8", "203.0.113.9", "2001:db8::25", "2001:db8::26")
		sender := pick(g, "", "ann@partner.example", "Ann+news@Partner.example", "eve@spam.example", "bob@example.org", "x@other.example", "d@sub.spam.example")
		name := pick(g, "unknown", "unknown", "mail.partner.example", "Host12.DSL.example.net", "a.dyn.example")
		if login != "" { // Postern looks no such client up, so it must not be listed
			name = strings.Replace(name, "a.dyn", "b.dyn", 1)
			client, sender = pick(g, "192.0.2.1", "198.51.100.8"), pick(g, "", "ann@partner.example", "bob@example.org", "bob+x@example.org")
		}
		m := mail{
			at:   time.Date(2031, time.February, 25+g.IntN(8), 0, 0, 0, 0, time.UTC).AddDate(0, pick(g, 0, 0, 0, -1, 3), 0),
			size: 1000 * (1 + g.IntN(5)),
			attributes: fmt.Sprintf("client_address=%s\nclient_name=%s\nhelo_name=%s\nsender=%s\nsasl_username=%s\nsasl_method=%s\nencryption_protocol=%s\nserver_port=%d\n",
				client, name,
				pick(g, "", "localhost", "MAIL.partner.example", "[192.0.2.1]", "unknown", "mx.example.net"),
				sender, login, strings.Repeat("PLAIN", min(1, len(login))), pick(g, "", "TLSv1.3"), pick(g, 25, 25, 587)),
			recipients: []string{pick(g, "bob@example.org", "Bob+x@example.org", "postmaster@example.net", behindPostfwd)},
		}
		const second, hour = time.Second, time.Hour
		m.at = m.at.Add(pick(g, 0, 6*hour, 6*hour+second, 8*hour+1799*second, 8*hour+1800*second, 12*hour, 17*hour, 17*hour+second, 24*hour-second))
		if s.hasLimits { // two bursts, with every window over between them
			m.at, m.recipients = time.Date(2031, time.February, 27+2*(2*i/len(mails)), 12, 0, 0, 0, time.UTC), []string{"a@example.org", "b@example.org"}
		}
		mails[i] = m
	}
	return mails
}
