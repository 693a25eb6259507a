package opener_test

import (
	"encoding/json"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/contacts"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/testkit/statetest"
)

// accountsFixture has distinct counters, locks and contacts as version 1 writes
// them. It stands for operators' stores, so it must never be changed.
func accountsFixture(t *testing.T) (entries map[string]string) {
	data, err := os.ReadFile("testdata/v1-accounts.json")
	must(t, err)
	must(t, json.Unmarshal(data, &entries))
	return entries
}

var (
	annsMailbox = address.Parse("ann@example.org")
	newsletter  = address.Parse("news@shop.example")

	lockByRule = locks.Lock{Value: "ann", Rule: ann.Rule, Login: true, Since: t0, Until: t0.Add(day), Reason: "too many", Clients: []string{"192.0.2.1"}}
	lockByHand = locks.Lock{Value: "bob", Login: true, Since: t0}

	annsContacts = []contacts.Entry{
		{Owner: "ann@example.org", Sender: "shop.example", Opinion: contacts.Blocked, Rank: 2},
		{Owner: "example.org", Sender: "news@shop.example", Opinion: contacts.Allowed, Rank: 3},
		{Owner: "ann@example.org", Sender: "news@shop.example", Opinion: contacts.Known, Rank: 6},
	}
)

func TestVersion1AccountsAreWritten(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		ctx, s := t.Context(), statetest.Open(t, url)
		got(s.TakeDistinct(ctx, t0, ann, perHour, "192.0.2.0/24")).is(t, allowed(1))
		got(s.TakeDistinct(ctx, t0, ann, perHour, "198.51.100.0/24")).is(t, allowed(2))
		keeper, book := locks.Keeper{Store: s}, contacts.Book{Values: s, Remember: 30 * day}
		must(t, keeper.Saw(ctx, t0, "ann", netip.MustParseAddr("192.0.2.1")))
		got(keeper.Set(ctx, new(lockByRule))).is(t, true)
		got(keeper.Set(ctx, new(lockByHand))).is(t, true)
		must(t, book.SetAll(ctx, t0, annsContacts[:2]))
		must(t, book.Learn(ctx, t0, annsMailbox, []address.Address{newsletter}))
		got(dump(t, url), nil).is(t, accountsFixture(t))
	})
}

func TestVersion1AccountsAreRead(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		ctx, now, s := t.Context(), t0.Add(30*time.Minute), statetest.Open(t, url)
		got(s.Add(ctx, now, "sums", "row", 1, day)).is(t, 1) // which makes the store
		for key, stored := range accountsFixture(t) {
			if expires, value, isEntry := strings.Cut(stored, " "); isEntry {
				at, err := strconv.ParseInt(expires, 10, 64)
				must(t, err)
				plant(t, url, strings.TrimPrefix(key, "postern:"), record.Entry{Value: value, Expires: at})
			}
		}
		s = statetest.Open(t, url)
		keeper, book := locks.Keeper{Store: s}, contacts.Book{Values: s, Remember: 30 * day}
		got(s.TakeDistinct(ctx, now, ann, perHour, "192.0.2.0/24")).is(t, state.Usage{Allowed: true, Known: true, Used: 2})
		got(keeper.On(ctx, now, "ann")).is(t, []locks.Lock{lockByRule})
		got(keeper.On(ctx, now.Add(3650*day), "bob")).is(t, []locks.Lock{lockByHand})
		got(book.Find(ctx, now, annsMailbox, newsletter)).is(t, annsContacts)

		second := locks.New("ann", now, day)
		got(keeper.Set(ctx, &second)).is(t, true)
		got(second.Clients, nil).is(t, lockByRule.Clients)
	})
}
