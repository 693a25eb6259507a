package table

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
)

const (
	// redisTimeout bounds the fetching of one key.
	redisTimeout = 3 * time.Second

	// redisPatience is how long Refresh waits for answers. Later ones are taken
	// up by a later call.
	redisPatience = 250 * time.Millisecond
)

var errRedis = errors.New("cannot read from Redis")

// Redis is where redis: lists are kept. A missing key is empty, not an error.
// The methods are called concurrently, and must return when ctx ends.
type Redis interface {
	Members(ctx context.Context, key string) ([]string, error)
	Hash(ctx context.Context, key string) (map[string]string, error)
}

// RedisKeys returns the keys that list names with redis:.
func RedisKeys(list tomlfile.List) []string {
	var names []string
	for _, item := range list {
		if key, ok := cutSource(item.Text, redisPrefix); ok && !slices.Contains(names, key) {
			names = append(names, key)
		}
	}
	return names
}

// reply is Redis's answer for one key.
type reply struct {
	content content
	err     error
}

func fetch(ctx context.Context, from Redis, id sourceID, timeout time.Duration) reply {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var c redisContent
	var err error
	if key := strings.TrimPrefix(id.name, redisPrefix); id.hash {
		c.fields, err = from.Hash(ctx, key)
	} else {
		c.members, err = from.Members(ctx, key)
	}
	if err != nil {
		return reply{err: fmt.Errorf("%w: %w", errRedis, err)}
	}
	return reply{content: c}
}

// askRedis starts to fetch the key, unless the last answer is still to come.
func (s *source) askRedis(ctx context.Context, from Redis) {
	if s.answer != nil {
		return
	}
	answer := make(chan reply, 1)
	s.answer = answer
	// The fetch may outlast this call of Refresh, and so the caller's context.
	go func() { answer <- fetch(context.WithoutCancel(ctx), from, s.sourceID, redisTimeout) }()
}

// pollRedis waits for the answer until ctx ends, and reports whether the key has
// a new version to offer.
func (s *source) pollRedis(ctx context.Context) bool {
	var r reply
	select {
	case r = <-s.answer:
	case <-ctx.Done():
		if len(s.answer) == 0 {
			return false
		}
		r = <-s.answer
	}
	s.answer = nil
	if r.err != nil {
		s.lose(r.err)
		return false
	}
	return s.consider(r.content)
}

// redisContent is a set or a hash. A member or field that begins with # is a
// comment, which is how a list is emptied: Redis has no empty sets.
type redisContent struct {
	members []string
	fields  map[string]string
}

// digest is a sum, because Redis gives members in no fixed order.
func (c redisContent) digest() uint64 {
	sum := uint64(1)
	for _, member := range c.members {
		sum += maphash.Comparable(seed, member)
	}
	for field, value := range c.fields {
		sum += maphash.Comparable(seed, [2]string{field, value})
	}
	return sum
}

func (c redisContent) vanished() error {
	if len(c.members)+len(c.fields) > 0 {
		return nil
	}
	return errors.New(`the key is gone from Redis; to empty the list, leave an entry "#" in it`)
}

func (c redisContent) parse(p *parser) {
	// In order, so that the same faults give the same report.
	for _, member := range slices.Sorted(slices.Values(c.members)) {
		if member = trim(member); !strings.HasPrefix(member, "#") {
			p.add(0, member)
		}
	}
	for _, field := range slices.Sorted(maps.Keys(c.fields)) {
		if key := trim(field); !strings.HasPrefix(key, "#") {
			targets, _ := splitTargets(c.fields[field])
			if _, err := p.entries.addMapping(key, targets); err != nil {
				p.fail(0, err)
			}
		}
	}
}
