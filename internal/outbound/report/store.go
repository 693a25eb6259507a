package report

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
)

// The stored format, version 1. Every release must read it: another format
// takes spaces with another number. A SUBJECT is "2026-01-31 example.net".
//
// A row's count only grows. An edition fixes how much of each count one report
// tells, and only one run can store it, so no message is in two reports.
const (
	policySpace  = "dmarc1.policy"  // SUBJECT: the domain's record, as last seen
	rowSpace     = "dmarc1.row"     // SUBJECT ROW-AS-JSON: a count
	editionSpace = "dmarc1.edition" // SUBJECT NUMBER: an edition as JSON
	sentSpace    = "dmarc1.sent"    // EDITION-ID URI-OR-ADDRESS: "sending" or "done"
)

const (
	day = 24 * time.Hour
	// retention is how long counts wait to be reported, from the start of their day.
	retention = 15 * day
)

// subject is what a report is about: one day in UTC, and the domain whose
// record was used.
type subject struct {
	day    time.Time
	domain string
}

func dayOf(t time.Time) time.Time { return t.UTC().Truncate(day) }

func (s subject) String() string { return s.day.Format(time.DateOnly) + " " + s.domain }

func (s subject) end() time.Time { return s.day.Add(day) }

// ttl is for counts. What says that they were reported must outlive them.
func (s subject) ttl(now time.Time) time.Duration       { return s.day.Add(retention).Sub(now) }
func (s subject) longerTTL(now time.Time) time.Duration { return s.ttl(now) + day }

func (r row) encode() string {
	text, _ := json.Marshal(r) // none of its types can fail
	return string(text)
}

// tally is one message on its way to the store.
type tally struct {
	*Settings
	subject     subject
	policy, row string
}

// storeTallies writes a policy before its rows. That write can be repeated, so
// it is what meets a store that is down; a count that timed out may have been made.
func storeTallies(ctx context.Context, tallies []tally) (int, error) {
	policies := map[subject]string{}
	for i, t := range tallies {
		now := t.deps.Now()
		if policies[t.subject] != t.policy {
			if err := t.deps.Store.Put(ctx, now, policySpace, t.subject.String(), []byte(t.policy), t.subject.longerTTL(now)); err != nil {
				return i, err
			}
			policies[t.subject] = t.policy
		}
		if _, err := t.deps.Store.Add(ctx, now, rowSpace, t.subject.String()+" "+t.row, 1, t.subject.ttl(now)); err != nil {
			return i, err
		}
	}
	return len(tallies), nil
}

// counted is a row in the store.
type counted struct {
	row
	key, digest string
	count       int64
}

// loadRows returns the rows that it can read, and names the others in its error.
func loadRows(ctx context.Context, store state.Values, now time.Time) (map[subject][]counted, error) {
	items, err := store.List(ctx, now, rowSpace)
	rows, faults := map[subject][]counted{}, []error{err}
	for _, item := range items {
		if about, r, ok := decodeRow(item); ok {
			rows[about] = append(rows[about], r)
		} else {
			faults = append(faults, fmt.Errorf("the stored result %.80q is damaged", item.Key))
		}
	}
	return rows, errors.Join(faults...)
}

func decodeRow(item state.Item) (subject, counted, bool) {
	date, rest, _ := strings.Cut(item.Key, " ")
	domain, text, _ := strings.Cut(rest, " ")
	start, dateErr := time.Parse(time.DateOnly, date)
	count, countErr := strconv.ParseInt(string(item.Value), 10, 64)
	sum := sha256.Sum256([]byte(text))
	r := counted{key: item.Key, digest: hex.EncodeToString(sum[:8]), count: count}
	err := errors.Join(dateErr, countErr, json.Unmarshal([]byte(text), &r.row))
	return subject{start, domain}, r, err == nil && r.IP.IsValid() && address.ValidDomain(domain) && domain == address.Domain(domain)
}

// edition is one report on a subject. There is a second only if results came
// in after the first.
type edition struct {
	ID     string           `json:"id"`
	Begin  int64            `json:"begin"`
	End    int64            `json:"end"`
	Policy string           `json:"policy"`
	Counts map[string]int64 `json:"counts"` // by the row's digest
}

func editionKey(about subject, number int) string { return about.String() + " " + strconv.Itoa(number) }

func loadEditions(ctx context.Context, store state.Values, now time.Time, about subject) ([]edition, error) {
	var editions []edition
	for {
		value, found, err := store.Get(ctx, now, editionSpace, editionKey(about, len(editions)+1))
		if err != nil || !found {
			return editions, err
		}
		var e edition
		if err := json.Unmarshal(value, &e); err != nil {
			return nil, fmt.Errorf("a stored report is damaged: %w", err)
		}
		editions = append(editions, e)
	}
}
