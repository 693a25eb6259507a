package history

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/policy/door"
)

// ErrNotFound is also the error for a message that is out of the reader's scope.
var ErrNotFound = errors.New("there is no such message in the history")

// Page is some messages, newest first.
type Page struct {
	Messages []*Message
	// Next is the Before of the page after this one, or 0.
	Next ID
}

const usualLimit = 50

// Search finds messages.
func (s *Store) Search(ctx context.Context, q Query) (Page, error) {
	wishes, err := q.wishes()
	if err != nil {
		return Page{}, err
	}
	var page Page
	limit := cmp.Or(q.Limit, usualLimit)
	indexed := wishes
	if len(q.Scope) > 0 {
		indexed = append(slices.Clip(wishes), q.Scope.wish())
	}
	err = s.read(ctx, func(c conn) error {
		return s.walk(c, indexed, q.span(), limit+1, func(r *record) bool {
			m := r.view(q.Scope)
			switch {
			case m == nil || !s.fits(m, wishes):
			case len(page.Messages) < limit:
				page.Messages = append(page.Messages, m)
			default:
				page.Next = page.Messages[limit-1].ID
			}
			return page.Next == 0
		})
	})
	return page, err
}

// walk visits the records that may meet the wishes, newest first, until visit returns false.
func (s *Store) walk(c conn, wishes []wish, within span, step int, visit func(*record) bool) error {
	var wanted []clause
	for _, w := range wishes {
		wanted = append(wanted, w.clause())
	}
	for {
		var ids []ID
		var err error
		if len(wanted) == 0 {
			ids, err = c.ids("SELECT id FROM postern_messages WHERE id >= ? AND id < ? ORDER BY id DESC LIMIT ?", int64(within.from), int64(within.before), step)
		} else {
			ids, err = s.candidates(c, wanted, within, step)
		}
		if err != nil {
			return err
		}
		records, err := c.load(ids)
		if err != nil {
			return err
		}
		for _, id := range ids {
			r := records[id]
			if r != nil && r.Moved == 0 && !visit(r) {
				return nil
			}
		}
		if len(ids) < step {
			return nil
		}
		within.before, step = ids[len(ids)-1], max(step, rowsAtOnce)
	}
}

// fits reports whether one recipient in view, with the envelope, meets every wish.
func (s *Store) fits(m *Message, wishes []wish) bool {
	var values []value
	add := func(v value) { values = append(values, v) }
	has := func(wanted value) bool {
		return slices.ContainsFunc(values, func(v value) bool { return v.field == wanted.field && strings.EqualFold(v.text, wanted.text) })
	}
	s.envelopeValues(m, add)
	shared := len(values)
	for i := range m.Recipients {
		values = values[:shared]
		s.recipientValues(&m.Recipients[i], m.courses[i], add)
		if !slices.ContainsFunc(wishes, func(w wish) bool { return !w.isMetBy(has) }) {
			return true
		}
	}
	return false
}

// Get gives one message.
func (s *Store) Get(ctx context.Context, id ID, scope Scope) (m *Message, err error) {
	err = s.read(ctx, func(c conn) error {
		records, err := c.loadMoved([]ID{id})
		if records[id] != nil {
			m = records[id].view(scope)
		}
		return err
	})
	if err == nil && m == nil {
		return nil, ErrNotFound
	}
	return m, err
}

// Decisions gives the verdicts on the messages of some time, oldest first, as the decision log has them.
func (s *Store) Decisions(ctx context.Context, since, until time.Time, each func(*door.Decision)) error {
	within := (&Query{Since: since, Until: until}).span()
	return s.read(ctx, func(c conn) error {
		for {
			ids, err := c.oldest(within, rowsAtOnce)
			if err != nil || len(ids) == 0 {
				return err
			}
			records, err := c.load(ids)
			if err != nil {
				return err
			}
			for _, id := range ids {
				for _, a := range cmp.Or(records[id], &record{}).Attempts {
					for _, d := range a.decisions() {
						each(d)
					}
				}
			}
			within.from = ids[len(ids)-1] + 1
		}
	})
}

func (c conn) oldest(within span, limit int) ([]ID, error) {
	return c.ids("SELECT id FROM postern_messages WHERE id >= ? AND id < ? ORDER BY id LIMIT ?", int64(within.from), int64(within.before), limit)
}
