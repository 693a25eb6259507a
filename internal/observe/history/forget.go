package history

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// Forget erases one person: the messages from that address or login, and its part in
// all others. It returns how many messages it has removed or changed.
func (s *Store) Forget(ctx context.Context, text string) (int, error) {
	person := address.Parse(strings.TrimSpace(text)).Folded()
	if person.Local == "" || person.Domain == "" {
		return 0, fmt.Errorf("%q is not an address", text)
	}
	is := func(other string) bool {
		a := address.ParseUnquoted(other).Folded()
		return a == person || a.Untagged(s.delimiters) == person
	}
	var ids []ID
	exists := false
	mentions := wish{{{fromField, person.String()}}, {{toField, person.String()}}, {{loginField, person.String()}}}
	err := s.read(ctx, func(c conn) error {
		exists = true
		return s.walk(c, []wish{mentions}, span{before: math.MaxInt64}, rowsAtOnce, func(r *record) bool {
			ids = append(ids, r.id)
			return true
		})
	})
	if err != nil || !exists {
		return 0, err
	}
	for some := range slices.Chunk(ids, rowsAtOnce) {
		err = s.write(ctx, func(c conn) error { return s.forgetIn(c, some, is) })
		if err != nil {
			return 0, err
		}
	}
	err = s.write(ctx, func(c conn) error { return c.forgetCounts(person.Domain, is) })
	if err != nil || s.file == "" {
		return len(ids), err
	}
	// The write-ahead log still has the old pages.
	var busy, pages, moved int
	err = s.pool.QueryRowContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)").Scan(&busy, &pages, &moved)
	if err == nil && busy != 0 {
		err = errors.New("the records are gone, but a reader keeps their old pages in the -wal file; run this again")
	}
	return len(ids), s.named(err)
}

func (s *Store) forgetIn(c conn, ids []ID, is func(string) bool) error {
	records, err := c.load(ids)
	if err != nil {
		return err
	}
	var gone []ID
	var changed []*record
	for id, r := range records {
		wrote := slices.ContainsFunc(r.Attempts, func(a *attempt) bool { return is(a.Sender) || is(a.From) || is(a.Login) })
		if wrote || !slices.ContainsFunc(r.recipients(), func(recipient string) bool { return !is(recipient) }) {
			gone = append(gone, id)
			continue
		}
		r.terms = s.termsOf(r)
		r.strikeOut(is)
		changed = append(changed, r)
	}
	return errors.Join(s.remove(c, gone), s.save(c, changed))
}

// strikeOut takes a recipient out of a message that others got too.
func (r *record) strikeOut(is func(string) bool) {
	var spellings []string
	strike := func(text string) bool {
		if is(text) {
			spellings = append(spellings, text)
		}
		return is(text)
	}
	for _, a := range r.Attempts {
		a.Verdicts = slices.DeleteFunc(a.Verdicts, func(v *verdict) bool { return strike(v.Recipient) })
		for _, v := range a.Verdicts {
			v.To = slices.DeleteFunc(v.To, strike)
		}
	}
	r.Logged = slices.DeleteFunc(r.Logged, func(l *logged) bool { return strike(l.Original) || strike(l.Recipient) })

	// The others' replies, reasons and facts may name the address too.
	blank := func(texts ...*string) {
		for _, text := range texts {
			for _, spelling := range spellings {
				*text = replaceAddress(*text, spelling, "(forgotten)")
			}
		}
	}
	for _, a := range r.Attempts {
		blank(&a.Subject)
		for _, v := range a.Verdicts {
			blank(&v.Reply, &v.Reason)
			for i := range v.Facts {
				blank(&v.Facts[i].Name, &v.Facts[i].Value, &v.Facts[i].Reason)
			}
			for i := range v.Shadow {
				blank(&v.Shadow[i].Reply)
			}
		}
	}
	for _, l := range r.Logged {
		blank(&l.Reply)
	}
}
