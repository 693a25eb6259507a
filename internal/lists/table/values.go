package table

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// Values is a table of two columns whose second is any text, such as a mailbox's
// spam level. Its first column is written as a Map's.
type Values struct {
	set
	log    *slog.Logger
	warned atomic.Int64 // the minute of the last warning
}

// A row in memory is kept as two targets: its value, and its key as it was written.
const valueColumn, keyColumn = 0, 1

// Row is what a lookup in Values has found.
type Row struct {
	Found              bool
	Source, Key, Value string
	// Unfit describes the better rows that were passed over for their values.
	Unfit []string
}

// Fit says why a value cannot be used. A nil Fit takes any.
type Fit func(value string) error

// Values loads a list of sources. Where two share a key, the first wins.
func (l *Library) Values(list tomlfile.List) *Values {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := &Values{set: set{kind: kindValues, delimiters: l.options.Delimiters}, log: l.options.Log}
	for _, literal := range l.attach(&v.set, v, list, 0) {
		l.problems.Addf(literal.Pos, "%s is not a table: write its kind in front, as in file:PATH or pgsql:FILE.cf", quote(literal.Text))
	}
	v.rebuild()
	return v
}

// ValuesOf loads one source, of a type that no list can name.
func (l *Library) ValuesOf(t source.Type, spec tomlfile.Entry) *Values {
	l.mu.Lock()
	defer l.mu.Unlock()
	v := &Values{set: set{kind: kindValues}}
	if f := l.feedOfType(t, spec.Text, spec.Pos, v.kind); f != nil {
		l.load(f, v.kind)
		v.inputs, f.users = []input{{feed: f}}, append(f.users, v)
	}
	v.rebuild()
	return v
}

// ForAddress returns the most specific row for a that fits, ranked as in Index.Find.
func (v *Values) ForAddress(ctx context.Context, a address.Address, fit Fit) (Row, error) {
	return v.find(ctx, v.aboutAddress(a, AllEntries), fit)
}

// ForLogin is ForAddress for a login, which need not be an address.
func (v *Values) ForLogin(ctx context.Context, login string, fit Fit) (Row, error) {
	if strings.Contains(login, "@") {
		return v.ForAddress(ctx, address.ParseUnquoted(login), fit)
	}
	login = address.Fold(login)
	return v.find(ctx, question{whole: login, exact: true, candidates: func(try func(candidate) bool) {
		_ = try(candidate{form: formWord, rest: login}) && try(candidate{form: formUser, local: login}) && try(candidate{form: formAny, rest: anyKey})
	}}, fit)
}

// ForOwner asks in the order of Postfix's smtpd_sender_login_maps: the address,
// that without its tag, the name alone if byName, and @domain.
func (v *Values) ForOwner(ctx context.Context, a address.Address, byName bool) (Row, error) {
	a = a.Folded()
	base := a.Untagged(v.delimiters)
	keys := []string{a.String(), base.String()}
	if byName {
		keys = append(keys, a.Local, base.Local)
	}
	// In memory, the name j.doe and the domain @j.doe have one spelling.
	return v.forKeys(ctx, slices.Compact(append(keys, "@"+a.Domain)), func(asked, written string) bool {
		return strings.HasPrefix(asked, "@") != strings.HasPrefix(written, "@")
	})
}

// ForKey returns the row of that very key, and of no less specific one.
func (v *Values) ForKey(ctx context.Context, key string) (Row, error) {
	return v.forKeys(ctx, []string{key}, nil)
}

// forKeys shows a table that does its own matching only the first key.
func (v *Values) forKeys(ctx context.Context, keys []string, skip func(asked, written string) bool) (Row, error) {
	var asked string
	q := question{whole: keys[0], candidates: func(try func(candidate) bool) {
		for _, asked = range keys {
			forTables, forMemory := candidate{rest: asked}, candidate{form: formUser, rest: valueKey(asked).key}
			if !try(forTables) || !try(forMemory) {
				return
			}
		}
	}}
	q.skip = func(h hit) bool { return skip != nil && h.table == nil && skip(asked, h.targets[h.number][keyColumn]) }
	return v.find(ctx, q, nil)
}

func (v *Values) find(ctx context.Context, q question, fit Fit) (Row, error) {
	var row Row
	given := q
	q.anyAnswer = true
	q.skip = func(h hit) bool {
		if h.table == nil {
			h.value = h.targets[h.number][valueColumn]
		}
		return !given.takes(h) || !v.offer(&row, h.name, h.key, h.value, fit)
	}
	_, failures := v.live.Load().search(ctx, q)
	return row, firstError(failures)
}

// FirstUnfit describes a row in memory that would be passed over, or is "".
func (v *Values) FirstUnfit(fit Fit) string {
	for _, m := range v.live.Load().members {
		if m.entries == nil {
			continue
		}
		for _, row := range m.targets {
			if err := fit(row[valueColumn]); err != nil {
				return describeUnfit(m.name, row[keyColumn], row[valueColumn], err)
			}
		}
	}
	return ""
}

func describeUnfit(source, key, value string, why error) string {
	return fmt.Sprintf("the value %s of the key %s in %s %v", quote(value), quote(key), source, why)
}

// offer puts a value into row, if it fits.
func (v *Values) offer(row *Row, source, key, value string, fit Fit) bool {
	var unfit error
	if fit != nil {
		unfit = fit(value)
	}
	if unfit == nil {
		row.Found, row.Source, row.Key, row.Value = true, source, key, value
		return true
	}
	problem := describeUnfit(source, key, value, unfit)
	row.Unfit = append(row.Unfit, problem)
	// Each decision that meets such a row names it too, so a warning a minute is enough.
	minute := time.Now().Unix() / 60
	last := v.warned.Swap(minute)
	if v.log != nil && last != minute {
		v.log.Warn("a table's row was passed over", "list", source, "key", key, "error", problem)
	}
	return false
}

// Query is SQL of the policy's own, on the connection of a table.
type Query struct {
	values   *Values
	pieces   []string
	prepared atomic.Pointer[prepared]
}

// prepared is good until the table's file changes.
type prepared struct {
	on    *entries
	query source.Query
}

var errNoDatabase = errors.New("it needs one pgsql:, mysql: or sqlite: table, whose connection it uses")

// Query checks SQL that is split around its bound values, and asks no server.
func (v *Values) Query(pieces []string) (*Query, error) {
	members := v.live.Load().members
	if len(members) != 1 {
		return nil, errNoDatabase
	}
	q := &Query{values: v, pieces: pieces}
	if members[0].entries == nil { // the table's own problem has been reported
		return q, nil
	}
	_, err := q.on(&members[0])
	return q, err
}

func (q *Query) on(m *member) (source.Query, error) {
	if m.err != nil {
		return nil, m.err
	}
	if known := q.prepared.Load(); known != nil && known.on == m.entries {
		return known.query, nil
	}
	database, ok := m.table.(source.Database)
	if !ok {
		return nil, errNoDatabase
	}
	query, err := database.Query(q.pieces)
	if err == nil {
		q.prepared.Store(&prepared{m.entries, query})
	}
	return query, err
}

// Find runs the query. The row's key is the bound values.
func (q *Query) Find(ctx context.Context, bound []string, fit Fit) (Row, error) {
	var row Row
	if answersIn(ctx) != nil {
		return row, nil
	}
	m := &q.values.live.Load().members[0]
	query, err := q.on(m)
	if err != nil {
		return row, err
	}
	value, found, err := query.Lookup(ctx, bound)
	if err != nil {
		return row, fmt.Errorf("%s: %w", m.name, err)
	}
	if found {
		q.values.offer(&row, m.name, strings.Join(bound, ", "), value, fit)
	}
	return row, nil
}

// readValues reads lines of a key and a value. The value is the rest of the line
// up to a comment, or is in double quotes.
func (p *parser) readValues(text string) {
	number := 0
	for line := range strings.Lines(text) {
		number++
		key, rest := cutField(line, isBlank)
		if key == "" || key[0] == ';' {
			continue
		}
		var words []string
		for word, after := cutField(rest, isBlank); word != ""; word, after = cutField(after, isBlank) {
			words = append(words, word)
		}
		value := strings.Join(words, " ")
		switch {
		case value == "":
			p.fail(number, fmt.Errorf(`%s has no value; for an empty one, write ""`, quote(key)))
		case len(words) == 1 && len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"':
			p.addValue(number, key, strings.ReplaceAll(value[1:len(value)-1], `\"`, `"`))
		default:
			p.addValue(number, key, value)
		}
	}
}

func (p *parser) addValue(line int, key, value string) {
	if err := checkCharacters(key); err != nil {
		p.fail(line, fmt.Errorf("%s cannot be a key: %w", quote(key), err))
		return
	}
	e := p.entries
	e.forms |= formWord | formUser // any key may be asked for as a login, or by ForKey
	n, isNew := e.add(valueKey(key))
	if isNew {
		e.targets = append(e.targets, []string{valueColumn: value, keyColumn: key})
	} else if e.targets[n][valueColumn] != value {
		p.fail(line, fmt.Errorf("%s already has the value %s", quote(key), quote(e.targets[n][valueColumn])))
	}
}

// valueKey spells a first column: an address entry if it is one, or else a word.
func valueKey(key string) entry {
	if ip, ok := address.ParseIP(key); ok {
		return entry{form: formWord, key: ip.String()}
	}
	if item, err := parseEntry(kindValues, mapKey(key)); err == nil {
		return item
	}
	return entry{form: formWord, key: address.Fold(key)}
}
