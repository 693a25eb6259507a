// Package redisconn is the one place that turns a URL into a Redis client. A
// Client connects when it is first used, answers or fails within
// state.Timeout, recovers by itself, and keeps passwords out of its errors.
//
//	redis://[[USER]:PASSWORD@]HOST[:PORT][/DB]
//	redis+sentinel://[[USER]:PASSWORD@]HOST[:PORT],.../MASTER[/DB][?sentinel_password=...]
//
// Either takes TLS as rediss, with the options ca_file, cert_file and key_file.
package redisconn

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/task"
)

// poolLife is the least time between two fresh starts while a server is down.
const poolLife = 250 * time.Millisecond

// Client is safe for concurrent use.
type Client struct {
	target target

	mu     sync.Mutex
	pool   *redis.Client // nil until used, and after a network fault
	since  time.Time
	closed bool
}

// New checks url and the files that it names, which are relative to dir. It
// opens no connection.
func New(url, dir string) (*Client, error) {
	t, err := parseURL(url, dir)
	if err != nil {
		return nil, err
	}
	if _, err := t.tlsConfig(); err != nil {
		return nil, err
	}
	return &Client{target: t}, nil
}

// String names the server, without its login.
func (c *Client) String() string { return c.target.name() }

// Do runs commands under one deadline. They must not keep the pool.
func (c *Client) Do(ctx context.Context, commands func(context.Context, *redis.Client) error) error {
	pool, err := c.acquire()
	if err != nil {
		return c.explain(err)
	}
	limited, cancel := context.WithTimeout(ctx, state.Timeout)
	defer cancel()
	err = commands(limited, pool)
	if err == nil {
		return nil
	}
	if _, answered := errors.AsType[redis.Error](err); !answered && !errors.Is(ctx.Err(), context.Canceled) {
		c.retire(pool)
	}
	return c.explain(err)
}

// Close ends the connections. Later calls fail.
func (c *Client) Close() error {
	c.mu.Lock()
	pool := c.pool
	c.pool, c.closed = nil, true
	c.mu.Unlock()
	if pool == nil {
		return nil
	}
	return pool.Close()
}

func (c *Client) acquire() (*redis.Client, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, redis.ErrClosed
	}
	if c.pool == nil {
		pool, err := c.target.client()
		if err != nil {
			return nil, err
		}
		c.pool, c.since = pool, time.Now()
	}
	return c.pool, nil
}

// retire drops a whole pool after a network fault. Left to itself, go-redis
// would fail one call for each dead TLS connection, and stay with a sentinel
// that has hung.
func (c *Client) retire(pool *redis.Client) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pool == pool && time.Since(c.since) >= poolLife {
		c.pool = nil
		time.AfterFunc(state.Timeout, task.Closing(pool)) // calls in flight may still succeed
	}
}

// explain names the server and blanks passwords, which a server that does not
// know the command AUTH repeats in its refusal.
func (c *Client) explain(err error) error {
	text, _, _ := strings.Cut(err.Error(), ", with args beginning with") // cuts a password short, so it would not match
	for _, password := range []string{c.target.password, c.target.sentinelPassword} {
		if password != "" {
			text = strings.ReplaceAll(text, password, "***")
		}
	}
	return &serverError{text: c.String() + ": " + strings.ReplaceAll(text, "\n", "; "), cause: err}
}

// serverError has no Unwrap, so that nothing can print its cause.
type serverError struct {
	text  string
	cause error
}

func (e *serverError) Error() string        { return e.text }
func (e *serverError) Is(target error) bool { return errors.Is(e.cause, target) }
