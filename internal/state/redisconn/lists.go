package redisconn

import (
	"context"
	"errors"
	"slices"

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

// Members returns a set, sorted. A missing key is an empty set.
func (c *Client) Members(ctx context.Context, key string) ([]string, error) {
	var members []string
	err := c.Scan(ctx, func(ctx context.Context, r *redis.Client, cursor uint64, count int64) *redis.ScanCmd {
		return r.SScan(ctx, key, cursor, "", count)
	}, func(page []string) error {
		members = append(members, page...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(members)
	return slices.Compact(members), nil
}

// Hash returns a hash. A missing key is an empty hash.
func (c *Client) Hash(ctx context.Context, key string) (map[string]string, error) {
	hash := map[string]string{}
	err := c.Scan(ctx, func(ctx context.Context, r *redis.Client, cursor uint64, count int64) *redis.ScanCmd {
		return r.HScan(ctx, key, cursor, "", count)
	}, func(page []string) error {
		for i := 0; i+1 < len(page); i += 2 {
			hash[page[i]] = page[i+1]
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return hash, nil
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
