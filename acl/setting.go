package acl

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/condition"
)

// setting is a [setting.NAME]: a fact whose value a table holds.
type setting struct {
	name  string
	usual tomlfile.Scalar
	needs need
	// find asks the table. Its key is equal wherever its answer is.
	key  func(*trial) string
	find func(*trial) (table.Row, error)
}

var settingName = regexp.MustCompile(`^[A-Za-z_]\w*$`)

// compileSettings adds their facts last, so that no query can read another setting.
func (c *compiler) compileSettings() {
	var all []*setting
	for name, source := range c.config.Settings {
		all = append(all, c.compileSetting(name, source))
	}
	for _, s := range all {
		c.facts.add(config.SettingPrefix+s.name, fact{Fact: s.reader(), needs: s.needs, why: s.origin})
	}
}

func (c *compiler) compileSetting(name string, source config.Setting) *setting {
	if !settingName.MatchString(name) {
		c.problems.Addf(source.Pos(), "a condition cannot name the setting %q; use only letters, digits and _", name)
	}
	if !source.Has("default") {
		c.problems.Addf(source.Pos(), `setting.%s needs a default, which also gives its type: 5.0, false or ""`, name)
	}
	if len(source.Table) == 0 {
		c.problems.Addf(source.At("table"), `setting.%s needs a table, as in table = "file:%[1]s.txt"`, name)
	}
	s, values := &setting{name: name, usual: source.Default}, c.lists.Values(source.Table)
	if unfit := values.FirstUnfit(s.fits); unfit != "" {
		c.warnings.Addf(source.At("table"), "%s, so it is passed over", unfit)
	}
	byAddress := func(needs need, read func(*trial) address.Address) {
		s.needs, s.key = needs, func(t *trial) string { return read(t).String() }
		s.find = func(t *trial) (table.Row, error) { return values.ForAddress(t.ctx, read(t), s.fits) }
	}
	switch {
	case source.Has("query"):
		c.compileQuery(s, source, values)
	case source.For == config.ForLogin:
		s.needs, s.key = needClient, func(t *trial) string { return t.client.Login }
		s.find = func(t *trial) (table.Row, error) {
			if t.client.Login == "" {
				return table.Row{}, nil
			}
			return values.ForLogin(t.ctx, t.client.Login, s.fits)
		}
	case source.For == config.ForSender:
		byAddress(0, func(t *trial) address.Address { return t.envelope.Sender })
	default:
		byAddress(needRecipient, func(t *trial) address.Address { return t.address })
	}
	return s
}

func (c *compiler) compileQuery(s *setting, source config.Setting, values *table.Values) {
	at := source.At("query")
	if source.Has("for") {
		c.problems.Addf(source.At("for"), "a setting with a query has no use for the key for: the query's facts say whom it is for")
	}
	sql, err := condition.ParseTemplate(source.Query, c.vocabulary(at))
	if err != nil {
		c.problems.Addf(at, "query: %v", err)
		return
	}
	query, err := values.Query(sql.Pieces())
	if err != nil {
		c.problems.Addf(at, "query: %v", err)
	}
	s.needs = c.facts.needs(sql.Reads)
	s.key = func(t *trial) string { return fmt.Sprintf("%q", sql.Values(t)) }
	s.find = func(t *trial) (table.Row, error) { return query.Find(t.ctx, sql.Values(t), s.fits) }
}

// reader has the type of the default. Every value that reaches it fits.
func (s *setting) reader() condition.Fact[*trial] {
	switch {
	case s.usual.Number != nil:
		return condition.Fact[*trial]{Number: func(t *trial) float64 {
			number, _ := parseNumber(s.value(t))
			return number
		}}
	case s.usual.Flag != nil:
		return condition.Fact[*trial]{Flag: func(t *trial) bool {
			flag, _ := parseFlag(s.value(t))
			return flag
		}}
	default:
		return condition.Fact[*trial]{Text: func(t *trial) string { return norm.NFC.String(s.value(t)) }}
	}
}

func (s *setting) fits(value string) (err error) {
	if s.usual.Number != nil {
		_, err = parseNumber(value)
	} else if s.usual.Flag != nil {
		_, err = parseFlag(value)
	}
	return err
}

func parseNumber(text string) (float64, error) {
	number, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || math.IsNaN(number) || math.IsInf(number, 0) {
		return 0, errors.New("is not a number")
	}
	return number, nil
}

// parseFlag takes the ways in which databases and directories write a switch.
func parseFlag(text string) (bool, error) {
	spellings := []string{"false", "true", "f", "t", "0", "1", "no", "yes", "n", "y", "off", "on"}
	i := slices.Index(spellings, strings.ToLower(strings.TrimSpace(text)))
	if i < 0 {
		return false, errors.New("is neither true nor false")
	}
	return i%2 == 1, nil
}

func (s *setting) row(t *trial) table.Row {
	if given, ok := t.policy.services.Settings[s.name]; ok {
		return table.Row{Found: true, Value: given}
	}
	return t.lookUp(lookupKey{config.SettingPrefix + s.name, s.key(t)}, func() (table.Row, error) { return s.find(t) })
}

func (s *setting) value(t *trial) string {
	row := s.row(t)
	for _, problem := range row.Unfit {
		t.note(fmt.Sprintf("setting.%s: %s, so it was passed over", s.name, problem))
	}
	if !row.Found {
		return s.usual.String()
	}
	return row.Value
}

// origin tells explain which key gave the value.
func (s *setting) origin(t *trial) string {
	switch row := s.row(t); {
	case t.fault != nil:
		return "not known"
	case !row.Found:
		return "the default"
	case row.Source == "":
		return "given"
	default:
		return fmt.Sprintf("the key %q in %s", row.Key, row.Source)
	}
}
