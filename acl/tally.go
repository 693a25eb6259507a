package acl

import (
	"context"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
)

// tally is what one message has counted against limits. Only mail that is
// accepted is to count, so each amount is kept until its recipients are known.
type tally struct {
	takes       map[takeKey]*take
	noted       set[string] // the values whose client a limit that locks has noted
	storeIsDown bool        // giving back has failed, so the rest is not tried
}

// takeKey has a recipient only for a limit that counts each.
type takeKey struct {
	counter   state.Counter
	recipient address.Address
}

// take is given back when the last recipient that holds it is refused.
type take struct {
	key     takeKey
	amount  int64
	at      time.Time
	holders int
}

func (t *tally) hold(rcpt *recipient, counted *take) {
	if counted != nil && rcpt.held.add(counted) {
		counted.holders++
		remember(&t.takes, counted.key, counted)
	}
}

// giveBack undoes what a refused recipient has counted. It is due even when the
// client has hung up. If it fails, the amount stays counted until it leaves the
// window, which is the safe side.
func (t *tally) giveBack(ctx context.Context, services *door.Services, rcpt *recipient) {
	for _, held := range rcpt.held.items {
		held.holders--
		if held.holders > 0 {
			continue
		}
		delete(t.takes, held.key)
		if !t.storeIsDown {
			err := services.Counters.GiveBack(context.WithoutCancel(ctx), services.Now(), held.key.counter, held.amount, held.at)
			t.storeIsDown = err != nil
		}
	}
	rcpt.held = set[*take]{}
}
