package redisconn

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"
)

// pageSize keeps each step of a scan short, since Redis serves no one else
// meanwhile.
const pageSize = 2000

// Scan calls visit with each page of a SCAN, SSCAN or HSCAN. Each page has its
// own deadline. Redis may give an element more than once.
func (c *Client) Scan(ctx context.Context, next func(ctx context.Context, r *redis.Client, cursor uint64, count int64) *redis.ScanCmd, visit func(page []string) error) error {
	var cursor uint64
	for {
		var page []string
		err := c.Do(ctx, func(ctx context.Context, r *redis.Client) (err error) {
			page, cursor, err = next(ctx, r, cursor, pageSize).Result()
			return err
		})
		if err != nil {
			return err
		}
		if err := visit(page); err != nil || cursor == 0 {
			return err
		}
	}
}

// Page is one step of a scan of a set, or of a hash, where a value follows each
// field. A missing key has no elements.
func (c *Client) Page(ctx context.Context, key string, hash bool, cursor uint64) (page []string, next uint64, err error) {
	err = c.Do(ctx, func(ctx context.Context, r *redis.Client) (err error) {
		scan := r.SScan
		if hash {
			scan = r.HScan
		}
		page, next, err = scan(ctx, key, cursor, "", pageSize).Result()
		return err
	})
	return page, next, err
}

// SAdd puts member into a set.
func (c *Client) SAdd(ctx context.Context, key, member string) error {
	return c.Do(ctx, func(ctx context.Context, r *redis.Client) error {
		return r.SAdd(ctx, key, member).Err()
	})
}

// Lookup returns a field of the hash at key or, if key holds a string, that
// string. What is missing is "".
func (c *Client) Lookup(ctx context.Context, key, field string) (value string, err error) {
	err = c.Do(ctx, func(ctx context.Context, r *redis.Client) (err error) {
		value, err = r.HGet(ctx, key, field).Result()
		if redis.HasErrorPrefix(err, "WRONGTYPE") {
			value, err = r.Get(ctx, key).Result()
		}
		if errors.Is(err, redis.Nil) {
			return nil
		}
		return err
	})
	return value, err
}
