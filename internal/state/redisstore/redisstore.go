// Package redisstore keeps the state in Redis, for several hosts to share. An
// entry is the string "EXPIRES VALUE" under its key with "postern:" before it.
// Redis is told to drop it at the same time, but the caller's clock decides. A
// change is one call of a Lua script, so it is atomic and takes one round trip.
// Every call checks the format's version, since another host may upgrade it.
package redisstore

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/state/redisconn"
)

const (
	keyPrefix  = "postern:"
	versionKey = keyPrefix + "version"
)

// Backend implements engine.Backend.
type Backend struct {
	client *redisconn.Client
}

// New takes over client. It opens no connection.
func New(client *redisconn.Client) *Backend { return &Backend{client} }

// Close closes the client.
func (b *Backend) Close() error { return b.client.Close() }

// Get returns the entry under key.
func (b *Backend) Get(ctx context.Context, key string) (found record.Entry, err error) {
	err = b.read(ctx, []string{keyPrefix + key}, func(_ string, e record.Entry) error {
		found = e
		return nil
	})
	return found, err
}

var escapeGlob = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// Scan visits the entries under prefix.
func (b *Backend) Scan(ctx context.Context, prefix string, visit func(string, record.Entry) error) error {
	return b.client.Scan(ctx, func(ctx context.Context, r *redis.Client, cursor uint64, count int64) *redis.ScanCmd {
		return r.Scan(ctx, cursor, escapeGlob.Replace(keyPrefix+prefix)+"*", count)
	}, func(keys []string) error {
		return b.read(ctx, keys, visit)
	})
}

// read visits those of the Redis keys that exist.
func (b *Backend) read(ctx context.Context, keys []string, visit func(string, record.Entry) error) error {
	var values []any
	err := b.client.Do(ctx, func(ctx context.Context, r *redis.Client) (err error) {
		values, err = r.MGet(ctx, append([]string{versionKey}, keys...)...).Result()
		return err
	})
	if err != nil {
		return err
	}
	if len(values) != len(keys)+1 {
		return fmt.Errorf("%s: MGET of %d keys gave %d values", b.client, len(keys)+1, len(values))
	}
	if version, set := values[0].(string); set && version != strconv.Itoa(record.Version) {
		return b.wrongVersion(version)
	}
	for i, key := range keys {
		stored, exists := values[i+1].(string)
		if !exists {
			continue
		}
		field, value, cut := strings.Cut(stored, " ")
		expires, err := strconv.ParseInt(field, 10, 64)
		if err != nil || !cut {
			return b.damaged(key)
		}
		if err := visit(strings.TrimPrefix(key, keyPrefix), record.Entry{Value: value, Expires: expires}); err != nil {
			return err
		}
	}
	return nil
}

func (b *Backend) wrongVersion(version string) error {
	if n, err := strconv.Atoi(version); err != nil || n < record.Version {
		return b.damaged(versionKey)
	}
	return fmt.Errorf("%s: %w (format %s; this one knows %d)", b.client, state.ErrNewerFormat, version, record.Version)
}

func (b *Backend) damaged(redisKey string) error {
	return fmt.Errorf("%s: %w", b.client, record.Damaged(redisKey))
}
