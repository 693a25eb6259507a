package history

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// postgres keeps the terms in a plain table, whose key gives a term's messages in order.
type postgres struct{}

func openPostgres(url string) (*database, error) {
	settings, err := pgx.ParseConfig(url)
	if err != nil {
		return nil, errors.New("it is not a URL such as postgres://USER:PASSWORD@HOST/DATABASE, or a file that it names cannot be read")
	}
	settings.ConnectTimeout = cmp.Or(settings.ConnectTimeout, 5*time.Second)
	settings.DefaultQueryExecMode = pgx.QueryExecModeExec // hardly a statement is ever repeated
	pool := stdlib.OpenDB(*settings)
	pool.SetMaxOpenConns(8)
	return &database{dialect: postgres{}, pool: pool, name: fmt.Sprintf("the database %s on %s", settings.Database, settings.Host)}, nil
}

func (postgres) exists(c conn) (exists bool, err error) {
	err = c.scan(&exists, "SELECT to_regclass('postern_marks') IS NOT NULL")
	return exists, err
}

func (postgres) prepare(conn) error { return nil }

// lock has a time limit, so that a host that dies while it writes does not stop the others.
// The lock's number spells PSTN.
func (postgres) lock(c conn) error {
	return c.exec("SELECT set_config('idle_in_transaction_session_timeout', '30s', true), pg_advisory_xact_lock(1347638350)")
}

func (postgres) create(c conn) error {
	return c.createTables(strings.NewReplacer("{key}", "BIGINT", "{clustered}", ""),
		`CREATE TABLE postern_terms (term BIGINT, message BIGINT, PRIMARY KEY (term, message))`,
		`CREATE INDEX postern_terms_message ON postern_terms (message)`)
}

func (postgres) placeholders(statement string) string {
	var numbered []byte
	for i, part := range strings.Split(statement, "?") {
		if i > 0 {
			numbered = strconv.AppendInt(append(numbered, '$'), int64(i), 10)
		}
		numbered = append(numbered, part...)
	}
	return string(numbered)
}

func (postgres) index(c conn, records []*record) error {
	var terms, messages []int64
	for _, r := range records {
		for _, t := range r.terms {
			terms, messages = append(terms, int64(t)), append(messages, int64(r.id))
		}
	}
	return c.exec("INSERT INTO postern_terms SELECT * FROM unnest(?::bigint[], ?::bigint[])", terms, messages)
}

func (postgres) unindex(c conn, ids []ID) error {
	return c.exec("DELETE FROM postern_terms WHERE message IN " + oneOf(ids))
}

// candidates walks back through the messages of the first clause, and tries the others on each.
func (postgres) candidates(c conn, wanted []clause, within span, limit int) ([]ID, error) {
	hasAll := func(terms []term) string {
		test := "true"
		for _, t := range terms {
			test += fmt.Sprintf(" AND EXISTS (SELECT FROM postern_terms WHERE term = %d AND message = t.message)", t)
		}
		return test
	}
	others := "true"
	for _, choices := range wanted[1:] {
		others += " AND (false"
		for _, terms := range choices {
			others += " OR " + hasAll(terms)
		}
		others += ")"
	}
	var walks []string
	for _, terms := range wanted[0] {
		walks = append(walks, fmt.Sprintf(
			"(SELECT message FROM postern_terms t WHERE term = %d AND message >= %d AND message < %d AND %s AND %s ORDER BY message DESC LIMIT %d)",
			terms[0], within.from, within.before, hasAll(terms[1:]), others, limit))
	}
	return c.ids("SELECT message FROM ("+strings.Join(walks, " UNION ")+") found ORDER BY message DESC LIMIT ?", limit)
}

// refusesData reports whether PostgreSQL objects to what was sent, and so would at every try.
func refusesData(err error) bool {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	return refused && slices.Contains([]string{"21", "22", "23", "54"}, refusal.Code[:min(len(refusal.Code), 2)])
}

func (postgres) size(c conn) (bytes int64, err error) {
	err = c.scan(&bytes, `SELECT sum(pg_total_relation_size(name::regclass))::bigint
		FROM unnest(ARRAY['postern_messages', 'postern_terms', 'postern_links', 'postern_counts']) name`)
	return bytes, err
}
