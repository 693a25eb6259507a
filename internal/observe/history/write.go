package history

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
)

// batch is the entries of one transaction, and the records that they touch.
type batch struct {
	*Store
	conn
	linked  map[link]*record
	left    map[link]leftLink
	changed []*record
}

// leftLink is a link that this batch has made.
type leftLink struct {
	tie     *tie
	entry   *Entry
	attempt *attempt
}

// Write stores the entries, all or none.
func (s *Store) Write(ctx context.Context, entries []*Entry) error {
	return s.write(ctx, func(c conn) error {
		b := &batch{Store: s, conn: c, linked: map[link]*record{}, left: map[link]leftLink{}}
		sought := make([]soughtLinks, len(entries))
		for i, e := range entries {
			sought[i] = linksSoughtBy(e)
		}
		err := b.fetch(sought, entries[0].attempt.Time)
		if err != nil {
			return err
		}
		var position mtalog.Position
		for i, e := range entries {
			b.place(e, &sought[i])
			position = cmp.Or(e.position, position)
		}
		for _, step := range []func() error{
			func() error { return s.makeRoom(c, len(b.changed)) },
			b.name,
			func() error { return s.save(c, b.changed) },
			b.saveLinks,
			func() error { return c.count(entries) },
		} {
			err = step()
			if err != nil {
				return err
			}
		}
		if position == "" {
			return nil
		}
		return c.setMark(s.positionMark(), string(position))
	})
}

// position is where to go on in the MTA's log. The first time that is first, which is then stored.
func (s *Store) position(ctx context.Context, first mtalog.Position) (position mtalog.Position, err error) {
	err = s.write(ctx, func(c conn) error {
		stored, err := c.mark(s.positionMark())
		if err != nil {
			return err
		}
		position = cmp.Or(mtalog.Position(stored), first)
		return c.setMark(s.positionMark(), string(position))
	})
	return position, err
}

// positionMark has the machine's name, since hosts may share a policy file and so a hostname.
func (s *Store) positionMark() string {
	machine, _ := os.Hostname()
	return clip("position " + s.host + " " + machine + " " + s.mtaLog)
}

// soughtLinks are those by which an entry may find its record: for each tie, one or 0.
type soughtLinks [len(ties)]link

func linksSoughtBy(e *Entry) (sought soughtLinks) {
	for i, t := range &ties {
		sought[i] = t.finds(e)
	}
	return sought
}

// fetch loads each record that an entry may belong to.
func (b *batch) fetch(sought []soughtLinks, now time.Time) error {
	var links []link
	for _, ofEntry := range sought {
		for _, l := range ofEntry {
			if l != 0 {
				links = append(links, l)
			}
		}
	}
	slices.Sort(links)
	ids := map[link]ID{}
	err := b.each(func(row *sql.Rows) error {
		var l link
		var id ID
		err := row.Scan(&l, &id)
		ids[l] = id
		return err
	}, "SELECT link, message FROM postern_links WHERE expires > ? AND link IN "+oneOf(slices.Compact(links)), now.Unix())
	if err != nil {
		return err
	}
	records, err := b.loadMoved(slices.Collect(maps.Values(ids)))
	for l, id := range ids {
		b.linked[l] = records[id]
	}
	return err
}

// place adds an entry to the record that it belongs to. If it belongs to several, they become one.
func (b *batch) place(e *Entry, sought *soughtLinks) {
	var r *record
	// What policyd only passes on, the milter tells of. It matters if policyd has refused somebody else.
	passedOn := e.attempt.witness() == byFront && e.verdict.open()
	for i, t := range &ties {
		if passedOn && i > 0 && r == nil {
			return
		}
		other := b.linked[sought[i]].current()
		switch {
		case other == nil || other == r || !t.holds(e, other):
		case r == nil:
			r = other
		case mayBeEqual(r.messageID(), other.messageID()):
			b.change(other)
			b.change(r)
			r = join(r, other)
		}
	}
	if r == nil {
		r = &record{}
	}
	b.change(r)
	a := r.add(e)
	for i := range ties {
		if l := ties[i].leaves(e, sought[i]); l != 0 {
			b.linked[l], b.left[l] = r, leftLink{&ties[i], e, a}
		}
	}
}

func (b *batch) change(r *record) {
	if r.changed {
		return
	}
	r.changed, b.changed = true, append(b.changed, r)
	if r.id != 0 {
		r.terms = b.termsOf(r) // as they are in the index
	}
}

// name gives each new record the id of its time, or of a moment later if that is taken.
func (b *batch) name() error {
	b.changed = slices.DeleteFunc(b.changed, func(r *record) bool { return r.id == 0 && r.into != nil })
	unnamed := slices.DeleteFunc(slices.Clone(b.changed), func(r *record) bool { return r.id != 0 })
	given := map[ID]*record{}
	for spread := int64(1); len(unnamed) > 0; spread *= 16 {
		var ids []ID
		for _, r := range unnamed {
			r.id = idAt(r.Attempts[0].Time) + ID(rand.N(spread))
			for given[r.id] != nil {
				r.id++
			}
			given[r.id], ids = r, append(ids, r.id)
		}
		taken, err := b.ids("SELECT id FROM postern_messages WHERE id IN " + oneOf(ids))
		if err != nil {
			return err
		}
		unnamed = nil
		for _, id := range taken {
			unnamed = append(unnamed, given[id])
		}
	}
	return nil
}

func idAt(t time.Time) ID { return ID(max(t.UnixMicro(), 1)) }

// save writes records, and indexes those whose terms have changed.
func (s *Store) save(c conn, records []*record) error {
	slices.SortFunc(records, func(a, b *record) int { return cmp.Compare(a.id, b.id) })
	var values []any
	var stale []ID
	var fresh []*record
	for _, r := range records {
		if r.into != nil {
			r.Moved = r.current().id
		}
		text, err := json.Marshal(r)
		if err != nil {
			return err
		}
		values = append(values, int64(r.id), string(text))

		indexed := r.terms
		r.terms = s.termsOf(r)
		if slices.Equal(indexed, r.terms) {
			continue
		}
		if len(indexed) > 0 {
			stale = append(stale, r.id)
		}
		if len(r.terms) > 0 {
			fresh = append(fresh, r)
		}
	}
	err := c.insert("INSERT INTO postern_messages VALUES %s ON CONFLICT (id) DO UPDATE SET record = excluded.record", 2, values)
	if err == nil && len(stale) > 0 {
		err = s.unindex(c, stale)
	}
	if err == nil && len(fresh) > 0 {
		err = s.index(c, fresh)
	}
	return err
}

func (b *batch) saveLinks() error {
	var values []any
	for _, l := range slices.Sorted(maps.Keys(b.left)) {
		left := b.left[l]
		lasts := left.tie.lasts(left.entry, left.attempt)
		if lasts > 0 {
			values = append(values, int64(l), int64(b.linked[l].current().id), left.entry.attempt.Time.Add(lasts).Unix())
		}
	}
	return b.insert("INSERT INTO postern_links VALUES %s ON CONFLICT (link) DO UPDATE SET message = excluded.message, expires = excluded.expires", 3, values)
}
