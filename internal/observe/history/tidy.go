package history

import (
	"context"
	"database/sql"
	"math"
	"math/rand/v2"
	"strconv"
	"time"
)

// Tidy takes one small step at removing what is too old, and reports whether more is waiting.
func (s *Store) Tidy(ctx context.Context, now time.Time) (more bool, err error) {
	err = s.write(ctx, func(c conn) error {
		oldest := now.Add(-s.keep)
		ids, err := c.oldest(span{before: idAt(oldest)}, rowsAtOnce)
		if err != nil {
			return err
		}
		more = len(ids) == rowsAtOnce
		for _, step := range []func() error{
			func() error { return s.remove(c, ids) },
			func() error { return s.makeRoom(c, 0) },
			func() error { return c.sweepLinks(now) },
			func() error {
				thinned, err := c.thinNextHour(now)
				more = more || thinned
				return err
			},
			func() error {
				dropped, err := c.dropHourBefore(oldest)
				more = more || dropped
				return err
			},
		} {
			err = step()
			if err != nil {
				return err
			}
		}
		return nil
	})
	return more && err == nil, err
}

func (s *Store) remove(c conn, ids []ID) error {
	if len(ids) == 0 {
		return nil
	}
	err := s.unindex(c, ids)
	if err != nil {
		return err
	}
	return c.exec("DELETE FROM postern_messages WHERE id IN " + oneOf(ids))
}

// sweepLinks looks at a random part of the links, which have no index on their expiry.
func (c conn) sweepLinks(now time.Time) error {
	const parts = 128
	const width = 1 << 62 / parts
	from := rand.N[int64](parts) * width
	return c.exec(`DELETE FROM postern_links WHERE link >= ? AND link < ?
		AND (expires < ? OR message < (SELECT min(id) FROM postern_messages))`, from, from+width, now.Unix())
}

// dropHourBefore drops the counts of the first hour, if that was over by then.
func (c conn) dropHourBefore(oldest time.Time) (dropped bool, err error) {
	var first sql.NullInt64
	err = c.scan(&first, "SELECT min(hour) FROM postern_counts")
	if err != nil || !first.Valid || first.Int64 >= hourOf(oldest) {
		return false, err
	}
	return true, c.exec("DELETE FROM postern_counts WHERE hour = ?", first.Int64)
}

// thinNextHour thins the first hour that is over and has not been thinned yet.
func (c conn) thinNextHour(now time.Time) (thinned bool, err error) {
	mark, err := c.mark("thinned")
	if err != nil {
		return false, err
	}
	done, _ := strconv.ParseInt(mark, 10, 64) // none is hour 0
	var next sql.NullInt64
	err = c.scan(&next, "SELECT min(hour) FROM postern_counts WHERE hour > ? AND hour < ?", done, hourOf(now.Add(-longestLag)))
	if err != nil || !next.Valid {
		return false, err
	}
	err = c.thinCounts(next.Int64)
	if err != nil {
		return false, err
	}
	return true, c.setMark("thinned", strconv.FormatInt(next.Int64, 10))
}

// makeRoom removes the oldest messages until so many more fit within max_size.
func (s *Store) makeRoom(c conn, records int) error {
	if s.file == "" {
		return nil
	}
	// A tenth is left for the index, which needs room to merge.
	const roomForRecord, mostSteps = 2000, 20
	limit := s.maxSize - s.maxSize/10 - int64(records)*roomForRecord
	for range mostSteps { // a max_size that was much lowered is reached over several writes
		used, err := s.size(c)
		if err != nil {
			return err
		}
		if used <= limit {
			break
		}
		ids, err := c.oldest(span{before: math.MaxInt64}, int(min((used-limit)/roomForRecord+10, rowsAtOnce)))
		if err != nil {
			return err
		}
		if len(ids) == 0 {
			return c.exec("DELETE FROM postern_links; DELETE FROM postern_counts; INSERT INTO postern_terms (postern_terms) VALUES ('delete-all')")
		}
		err = s.remove(c, ids)
		if err != nil {
			return err
		}
	}
	var spare int64
	err := c.scan(&spare, "SELECT page_count - ? / page_size FROM pragma_page_count, pragma_page_size", s.maxSize)
	if err != nil || spare <= 0 {
		return err
	}
	// The pragma gives back one page for each row that is read.
	return c.each(func(*sql.Rows) error { return nil }, "PRAGMA incremental_vacuum("+strconv.FormatInt(min(spare, 10_000), 10)+")")
}
