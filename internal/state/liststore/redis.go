package liststore

import (
	"context"
	_ "embed"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/state/redisconn"
)

// Redis keeps a list as a plain set, which any program may read and change. The
// members that expire are also in a sorted set beside it, scored by that time in
// Unix milliseconds. Whoever next reads or writes the list clears them away.
type Redis struct {
	Client   *redisconn.Client
	ReadOnly bool // reading must change nothing
	Now      func() time.Time
}

func expiriesOf(key string) string { return "postern:expiry:" + key }

// comment is the member that stands for no entry, and keeps a set from vanishing.
const comment = "#"

//go:embed change.lua
var changeSource string

var changeScript = redis.NewScript(changeSource)

func (r *Redis) change(ctx context.Context, now time.Time, key, what, member string, expires int64) error {
	return r.Client.Do(ctx, func(ctx context.Context, c *redis.Client) error {
		return changeScript.Run(ctx, c, []string{key, expiriesOf(key)}, now.UnixMilli(), what, member, expires).Err()
	})
}

// unlessForbidden lets a Redis user who is limited to the sets do all but use an expiry.
func unlessForbidden(err error) error {
	if redis.HasErrorPrefix(err, "NOPERM") {
		return nil
	}
	return err
}

func (r *Redis) put(ctx context.Context, now time.Time, key string, e Entry, mayShorten bool) error {
	if e.Expires.IsZero() {
		// In this order, so that no one clears the member away after it is added.
		err := r.Client.Do(ctx, func(ctx context.Context, c *redis.Client) error {
			return unlessForbidden(c.ZRem(ctx, expiriesOf(key), e.Text).Err())
		})
		if err != nil {
			return err
		}
		return r.Client.SAdd(ctx, key, e.Text)
	}
	what := "extend"
	if mayShorten {
		what = "set"
	}
	return r.change(ctx, now, key, what, e.Text, e.Expires.UnixMilli())
}

func (r *Redis) remove(ctx context.Context, now time.Time, key, text string) error {
	return r.change(ctx, now, key, "remove", text, 0)
}

// expiries gives the time of each member that expires by latest.
func (r *Redis) expiries(ctx context.Context, key, latest string) (map[string]time.Time, error) {
	times := map[string]time.Time{}
	err := r.Client.Do(ctx, func(ctx context.Context, c *redis.Client) error {
		scored, err := c.ZRangeByScoreWithScores(ctx, expiriesOf(key), &redis.ZRangeBy{Min: "-inf", Max: latest}).Result()
		for _, z := range scored {
			member, _ := z.Member.(string)
			times[member] = time.UnixMilli(int64(z.Score))
		}
		return unlessForbidden(err)
	})
	return times, err
}

// Page implements source.RedisClient. An expired member reads as a comment.
func (r *Redis) Page(ctx context.Context, key string, hash bool, cursor uint64) ([]string, uint64, error) {
	if hash {
		return r.Client.Page(ctx, key, hash, cursor)
	}
	now := r.Now()
	expired, err := r.expiries(ctx, key, strconv.FormatInt(now.UnixMilli(), 10))
	if err != nil {
		return nil, 0, err
	}
	if len(expired) > 0 && !r.ReadOnly {
		_ = r.change(ctx, now, key, "clear", "", 0) // a replica refuses, and can still be read
	}
	page, next, err := r.Client.Page(ctx, key, hash, cursor)
	for i, member := range page {
		if _, gone := expired[member]; gone {
			page[i] = comment
		}
	}
	return page, next, err
}

func (r *Redis) entries(ctx context.Context, now time.Time, key string) ([]Entry, error) {
	expiries, err := r.expiries(ctx, key, "+inf")
	if err != nil {
		return nil, err
	}
	var entries []Entry
	err = r.Client.Scan(ctx, func(ctx context.Context, c *redis.Client, cursor uint64, count int64) *redis.ScanCmd {
		return c.SScan(ctx, key, cursor, "", count)
	}, func(page []string) error {
		for _, member := range page {
			e := Entry{member, expiries[member]}
			if !strings.HasPrefix(member, comment) && (e.Expires.IsZero() || e.Expires.After(now)) {
				entries = append(entries, e)
			}
		}
		return nil
	})
	return entries, err
}
