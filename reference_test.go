package postern_test

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/testkit/reference"
)

// sectionGuides has the guide to each section of the policy file.
var sectionGuides = map[string]string{
	"accounts":       "accounts.md",
	"arc":            "authentication.md",
	"check":          "plugins.md",
	"condition":      "conditions.md#named-conditions",
	"console":        "console.md",
	"contacts":       "contacts.md",
	"destination":    "configuration.md#blocks",
	"dmarc":          "reports.md",
	"dns":            "authentication.md",
	"events":         "reports.md",
	"external_relay": "configuration.md#behind-a-backup-mx-or-gateway",
	"forwarding":     "forwarding.md",
	"geo":            "conditions.md#countries-and-networks",
	"greylist":       "limits.md",
	"history":        "history.md",
	"limit":          "limits.md",
	"list_add":       "lists.md",
	"message":        "verdicts.md",
	"metrics":        "monitoring.md",
	"milterd":        "configuration.md#listeners",
	"outbound":       "outbound.md",
	"policyd":        "configuration.md#listeners",
	"proxy":          "configuration.md#behind-a-load-balancer",
	"redis":          "lists.md",
	"relay":          "configuration.md#the-relay-gate",
	"relayd":         "outbound.md",
	"rule":           "configuration.md#rules",
	"ruleset":        "configuration.md#blocks",
	"score":          "conditions.md#scores",
	"setting":        "settings.md",
	"sign":           "signing.md",
	"source":         "configuration.md#blocks",
	"spf":            "authentication.md",
	"srs":            "forwarding.md",
	"state":          "limits.md",
	"submit":         "reports.md",
	"test":           "commands.md#check",
	"test.check":     "commands.md#check",
}

var checkTypes = map[string]string{
	"callout": "Asks an SMTP or LMTP server about each recipient. A hit means that the recipient does **not** exist.",
	"clamd":   "Asks ClamAV. A hit means that the message is infected.",
	"dcc":     "Asks DCC's dccifd. A hit means that the message is bulk mail, or is greylisted.",
	"dnsbl":   "Asks a DNS block list or allow list. A hit means that the subject is listed.",
	"http":    "Asks a web service of your own, which decides what a hit is.",
	"milter":  "Asks any milter. A hit means that the milter would stop the message.",
	"policy":  "Asks any Postfix policy server about each recipient. A hit means that the server would stop the mail.",
	"rspamd":  "Asks rspamd. A hit means that the message is spam.",
	"spamd":   "Asks SpamAssassin. A hit means that the message is spam.",
}

// typeWords names the types of keys that their Go kind does not describe.
var typeWords = map[reflect.Type]string{
	reflect.TypeFor[tomlfile.List]():     "list",
	reflect.TypeFor[tomlfile.Path]():     "path",
	reflect.TypeFor[tomlfile.Duration](): "duration",
	reflect.TypeFor[tomlfile.Size]():     "size",
	reflect.TypeFor[tomlfile.Scalar]():   "text, number, true or false",
	reflect.TypeFor[tomlfile.Value]():    "list or table",
	reflect.TypeFor[config.LockTime]():   "duration",
	reflect.TypeFor[config.Maximum]():    "number or size",
	reflect.TypeFor[config.Action]():     "an [action](#actions)",
}

func TestReferenceStartsWithItsContents(t *testing.T) {
	c := reference.New(t, "# Reference")
	c.Say("This page lists every [key of the policy file](#keys), [type of check](#checks), [fact](#facts), [function](#functions),\n" +
		"[action](#actions) and [command](#commands). If you are new to Postern, start with [the policy file](configuration.md). The\n" +
		"[glossary](glossary.md) explains Postern's own words.")
	c.Say("The page is generated from the code by `make docs`, so do not edit it.")
	c.Keep(".")
}

func TestReferenceHasEveryKey(t *testing.T) {
	c := keyChapter{reference.New(t, "## Keys"), t, map[reflect.Type]string{}}
	var top, sections []key
	for _, k := range keysOf(reflect.ValueOf(config.Parse("", []byte("[policyd]\n[milterd]\n[relayd]\n"), &tomlfile.Problems{}))) {
		if k.holds() != nil || k.Type.Kind() == reflect.Map {
			sections = append(sections, k)
		} else {
			top = append(top, k)
		}
	}
	slices.SortFunc(sections, func(a, b key) int { return cmp.Compare(a.name, b.name) })
	var contents []string
	for _, s := range sections {
		contents = append(contents, link(s.name))
		if s.holds() != nil && c.homes[s.holds()] == "" {
			c.homes[s.holds()] = s.name
		}
	}
	c.Say("The sections are %s.", strings.Join(contents, ", "))
	c.Table("Type", "How to write it")
	c.Row("list", "Write `[\"a\", \"b\"]`, or `\"a\"` for one entry. A list of addresses, domains or networks can also name [files and tables](lists.md).")
	c.Row("path", "Write a file name in quotes. A relative path starts in the folder of the main policy file.")
	c.Row("duration", "Write `\"90s\"`, `\"1h30m\"` or `\"2d\"`.")
	c.Row("size", "Write a number of bytes, or `\"512KB\"`, `\"25MB\"` or `\"2GB\"`. A kilobyte is 1024 bytes.")
	c.Row("secret", "Write `{ file = \"PATH\" }` or `{ env = \"NAME\" }`, to [keep the value out of the policy](secrets.md).")
	c.Row("table", "Write `{ name = \"value\" }`.")
	c.Say("### Top level")
	c.Say("These keys stand at the top of the file, before the first section. %s", reference.Guide("configuration.md"))
	c.table(top)
	for _, s := range sections {
		c.section(s.name, "Write it as "+reference.Code(s.header())+".", s)
	}
	c.Keep(".")
}

func TestReferenceHasEveryCheck(t *testing.T) {
	c := keyChapter{reference.New(t, "## Checks"), t, nil}
	c.Say("Every `[check.NAME]` section takes these keys. %s", reference.Guide("plugins.md"))
	common := keysOf(reflect.ValueOf(checks.Common{}))
	c.Table("Key", "Type", "Meaning")
	for _, k := range common {
		c.Row(reference.Code(k.name), c.typeOf(k, k.Type), k.meaning())
	}
	c.Say("Their defaults depend on the type. A `dnsbl` check can be set to read more with `subject`, and an `http` check with `needs`.\n" +
		"An `http` check that reads the header or the body has the same default timeout as `rspamd`.")
	settings := checks.Settings()
	names := slices.Sorted(maps.Keys(settings))
	c.Table("`type`", "Reads", "`timeout`", "`on_error`", "`max_size`", "`on_oversize`", "What it does")
	for _, name := range names {
		// The problems are the keys that are required, on which no default depends.
		var problems tomlfile.Problems
		sections := config.Parse("", fmt.Appendf(nil, "[check.c]\ntype = %q\n", name), &problems).Checks
		built := checks.Build(sections, checks.Deps{}, nil, &problems)["c"]
		reads := map[check.Need]string{check.Envelope: "the envelope", check.Recipient: "each recipient", check.Header: "the header", check.Body: "the body"}
		c.Row(link(name), reads[built.Needs()], literal(tomlfile.Duration(built.Timeout)),
			literal(map[bool]string{false: "defer", true: "ignore"}[built.IgnoreErrors]), literal(tomlfile.Size(built.MaxSize)),
			literal(map[bool]string{false: "skip", true: "hit"}[built.OversizeHits]), checkTypes[name])
	}
	for _, name := range names {
		c.Say("### %s", reference.Code(name))
		c.Say("These are the further keys for `type = %q`. %s", name, reference.Guide("plugins.md"))
		c.table(keysOf(reflect.ValueOf(settings[name])))
	}
	c.Keep(".")
}

// key is a field that the policy file can set, and what it holds if the file does not.
type key struct {
	reflect.StructField
	name  string
	value reflect.Value
}

func keysOf(v reflect.Value) []key {
	v = reflect.Indirect(v)
	var keys []key
	for _, f := range reflect.VisibleFields(v.Type()) {
		if name := f.Tag.Get("toml"); name != "" {
			keys = append(keys, key{f, name, v.FieldByIndex(f.Index)})
		}
	}
	return keys
}

// holds is the struct that has this key's own keys, or nil.
func (k key) holds() reflect.Type {
	t := k.Type
	for slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}, t.Kind()) {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || len(keysOf(reflect.New(t))) == 0 {
		return nil
	}
	return t
}

func (k key) inner() []key {
	if v := reflect.Indirect(k.value); v.Kind() == reflect.Struct {
		return keysOf(v)
	}
	return keysOf(reflect.New(k.holds()))
}

// header is the line that opens a section.
func (k key) header() string {
	name, t := k.name, k.Type
	if t.Kind() == reflect.Map && t.Elem().Kind() != reflect.String {
		name, t = name+".NAME", t.Elem()
	}
	if t.Kind() == reflect.Slice {
		return "[[" + name + "]]"
	}
	return "[" + name + "]"
}

func (k key) meaning() string { return reference.Prose(k.Tag.Get("doc")) }

func (k key) usual() string {
	tag := k.Tag.Get("default")
	switch {
	case tag == "required" || strings.HasPrefix(tag, "the "):
		return reference.Prose(tag)
	case tag != "" && (k.Type.Kind() == reflect.Int || k.Type == reflect.TypeFor[int64]() || k.value.CanUint()):
		return reference.Code(tag)
	case tag != "":
		return reference.Quoted(tag)
	case k.value.IsZero() && k.Type.Kind() != reflect.Bool:
		return "none"
	}
	return literal(k.value.Interface())
}

// literal writes a value as the policy file would.
func literal(value any) string {
	switch v := value.(type) {
	case tomlfile.List:
		return reference.Quoted(v.Strings()...)
	case tomlfile.Duration:
		return reference.Quoted(v.String())
	case tomlfile.Size:
		if v > 0 && v%(1<<30) == 0 {
			return reference.Quoted(fmt.Sprintf("%dGB", v>>30))
		}
		if v > 0 && v%(1<<20) == 0 {
			return reference.Quoted(fmt.Sprintf("%dMB", v>>20))
		}
	}
	if reflect.TypeOf(value).Kind() == reflect.String {
		return reference.Quoted(fmt.Sprint(value))
	}
	return reference.Code(fmt.Sprint(value))
}

func link(heading string) string {
	return fmt.Sprintf("[`%s`](#%s)", heading, strings.ReplaceAll(heading, ".", ""))
}

type keyChapter struct {
	*reference.Chapter
	t     *testing.T
	homes map[reflect.Type]string // the heading under which each struct's keys are listed
}

// section lists a section's keys, and then those of the tables inside it.
func (c keyChapter) section(heading, written string, s key) {
	if sectionGuides[heading] == "" || s.meaning() == "" {
		c.t.Errorf("the section %s needs a doc tag, and a row in sectionGuides", heading)
	}
	c.Say("### %s", reference.Code(heading))
	c.Say("%s\n%s %s", s.meaning(), written, reference.Guide(sectionGuides[heading]))
	switch {
	case heading == "check":
		c.Say("Its keys are listed under [Checks](#checks).")
	case s.holds() == nil:
	case c.homes[s.holds()] != heading:
		c.Say("It has the keys of %s.", link(c.homes[s.holds()]))
	default:
		var nested []key
		for _, k := range s.inner() {
			if k.holds() != nil && c.homes[k.holds()] == "" {
				c.homes[k.holds()] = k.name
				if k.Type.Kind() == reflect.Map {
					c.homes[k.holds()] = heading + "." + k.name
				}
				nested = append(nested, k)
			}
		}
		c.table(s.inner())
		for _, k := range nested {
			inline := strings.Trim(k.header(), "[]") + " = { ... }"
			c.section(c.homes[k.holds()], fmt.Sprintf("Write it as `%s` in a %s.", inline, link(heading)), k)
		}
	}
}

func (c keyChapter) table(keys []key) {
	c.Table("Key", "Type", "Default", "Meaning")
	for _, k := range keys {
		// By convention, an enum lists first the value that an absent key stands for.
		if first, _, _ := strings.Cut(k.Tag.Get("enum"), ","); k.Type.Kind() == reflect.String && k.value.IsZero() && first != "" && k.Tag.Get("default") != first {
			c.t.Errorf("the key %s needs the tag default:%q", k.name, first)
		}
		c.Row(reference.Code(k.name), c.typeOf(k, k.Type), k.usual(), k.meaning())
	}
}

// typeOf names t, which is k's type or that of something inside it.
func (c keyChapter) typeOf(k key, t reflect.Type) string {
	switch zero := reflect.Zero(t); {
	case typeWords[t] != "":
		return typeWords[t]
	case k.holds() != nil:
		return "see " + link(c.homes[k.holds()])
	case t.Kind() == reflect.Pointer:
		return c.typeOf(k, t.Elem())
	case t.Kind() == reflect.Map && t.Elem().Kind() == reflect.Map:
		return "table of tables"
	case t.Kind() == reflect.Map:
		return "table of " + c.typeOf(k, t.Elem())
	case k.Tag.Get("enum") != "":
		return reference.Quoted(strings.Split(k.Tag.Get("enum"), ",")...)
	case k.Tag.Get("secret") == "true":
		return "text or secret"
	case t.Kind() == reflect.String:
		return "text"
	case t.Kind() == reflect.Bool:
		return "true or false"
	case zero.CanInt() || zero.CanUint():
		return "whole number"
	case zero.CanFloat():
		return "number"
	}
	c.t.Errorf("the key %s has the type %s, which needs a row in typeWords", k.name, t)
	return ""
}
