package redisstore

import (
	"context"
	_ "embed"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

//go:embed change.lua
var changeSource string

var changeScript = redis.NewScript(changeSource)

// answer is what each change in the script returns.
type answer struct {
	word   string
	number int64
}

func (a answer) yes() bool { return a.word == "yes" }

// Apply runs the script's twin of change.
func (b *Backend) Apply(ctx context.Context, now int64, change record.Change) (err error) {
	var a answer
	switch c := change.(type) {
	case *record.Take:
		a, err = b.run(ctx, now, "take", []string{c.Key}, c.Max, c.Per, c.Amount)
		c.Usage = state.Usage{Allowed: a.yes(), Used: a.number}
	case *record.GiveBack:
		_, err = b.run(ctx, now, "give_back", []string{c.Key}, c.Amount, c.TakenAt)
	case *record.Attempt:
		a, err = b.run(ctx, now, "attempt", []string{c.TripletKey, c.RetriesKey}, c.Delay, c.RetryWindow, c.Remember, state.GoodRetries)
		c.Standing = state.Standing{Reason: state.Reason(a.word), Wait: time.Duration(a.number) * time.Millisecond}
	case *record.Renew:
		args := []any{c.Holder, c.Expires}
		for _, count := range c.Counts {
			args = append(args, count)
		}
		_, err = b.run(ctx, now, "renew", c.Keys, args...)
	case *record.Put:
		args := []any{c.Entry.Value, c.Entry.Expires, c.IfAbsent}
		if c.IfValue != nil {
			args = append(args, *c.IfValue)
		}
		a, err = b.run(ctx, now, "put", []string{c.Key}, args...)
		c.Stored = a.yes()
	case *record.Add:
		a, err = b.run(ctx, now, "add", []string{c.Key}, c.Delta, c.Expires)
		c.Sum = a.number
	default:
		err = fmt.Errorf("the change %T has no twin in Lua", change)
	}
	return err
}

func (b *Backend) run(ctx context.Context, now int64, name string, keys []string, args ...any) (answer, error) {
	redisKeys := []string{versionKey}
	for _, key := range keys {
		redisKeys = append(redisKeys, keyPrefix+key)
	}
	var reply []string
	err := b.client.Do(ctx, func(ctx context.Context, r *redis.Client) (err error) {
		reply, err = changeScript.Run(ctx, r, redisKeys, append([]any{record.Version, now, name}, args...)...).StringSlice()
		return err
	})
	switch {
	case err != nil:
		return answer{}, err
	case len(reply) != 2:
		return answer{}, fmt.Errorf("%s: the script answered %q", b.client, reply)
	case reply[0] == "version":
		return answer{}, b.wrongVersion(reply[1])
	case reply[0] == "damaged":
		return answer{}, b.damaged(reply[1])
	}
	number, err := strconv.ParseInt(reply[1], 10, 64)
	return answer{word: reply[0], number: number}, err
}
