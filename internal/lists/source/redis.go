package source

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// RedisPrefix begins the name of a Redis key.
const RedisPrefix = "redis:"

const (
	// pageTimeout bounds each page of a key, and nothing bounds the whole, so that
	// a key of any size is loaded.
	pageTimeout = 3 * time.Second
	// retryTimeout takes its place while a policy is loaded and Redis has failed.
	retryTimeout = 250 * time.Millisecond

	// entriesPerPoll spaces out the fetching of a large key, which would otherwise
	// keep Redis and a core busy all the time.
	entriesPerPoll = 100_000
)

var errKeyGone = errors.New(`the key is missing from Redis; to empty the list, leave an entry "#" in it`)

// RedisClient reads sets and hashes. It is called concurrently.
type RedisClient interface {
	// Page is one step of SSCAN, or of HSCAN, where a value follows each field.
	// The first cursor is zero, and so is the one after the last page.
	Page(ctx context.Context, key string, hash bool, cursor uint64) (page []string, next uint64, err error)
}

// Redis is the type redis:KEY, which is a hash for a table and a set for a list.
// The client is nil if the policy names no server.
func Redis(client RedisClient) Type {
	loadTimeout := pageTimeout
	return Type{Prefix: RedisPrefix, New: func(key string, hash bool) (Source, error) {
		switch {
		case key == "":
			return nil, errors.New("redis: needs a key after it")
		case client == nil:
			return nil, fmt.Errorf("%q needs a [redis] section with a url", RedisPrefix+key)
		}
		return &redisKey{client: client, key: key, hash: hash, loadTimeout: &loadTimeout}, nil
	}}
}

type redisKey struct {
	client      RedisClient
	key         string
	hash        bool
	loadTimeout *time.Duration // shared, so that a dead server is not waited for once a key

	rested int // polls since the last fetch
	background
}

func (r *redisKey) Name() string { return RedisPrefix + r.key }

func (r *redisKey) Read(ctx context.Context, inForce Mark) (*Copy, error) {
	if inForce.Size > entriesPerPoll {
		r.rested = inForce.Size / entriesPerPoll
		return nil, nil // the next Poll fetches it, and a reload need not wait
	}
	c, err := r.fetch(ctx, *r.loadTimeout)
	if err != nil {
		*r.loadTimeout = retryTimeout
	}
	return c, err
}

func (r *redisKey) Poll(ctx context.Context, inForce Mark) (*Copy, error) {
	if r.answer == nil {
		r.rested++
		if r.rested < inForce.Size/entriesPerPoll {
			return nil, nil
		}
		r.rested = 0
	}
	return r.await(ctx, func(ctx context.Context) (*Copy, error) { return r.fetch(ctx, pageTimeout) })
}

func (r *redisKey) fetch(ctx context.Context, timeout time.Duration) (*Copy, error) {
	var pages [][]string
	for cursor := uint64(0); cursor != 0 || pages == nil; {
		limited, cancel := context.WithTimeout(ctx, timeout)
		page, next, err := r.client.Page(limited, r.key, r.hash, cursor)
		cancel()
		if err != nil {
			return nil, Outage{fmt.Errorf("cannot read from Redis: %w", err)}
		}
		pages, cursor = append(pages, page), next
	}
	width := 1
	if r.hash {
		width = 2
	}
	c := copyOfRows(pages, width)
	if c.Size == 0 {
		c.Absent = errKeyGone // Redis has no empty sets
	}
	return c, nil
}
