package policyd

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/internal/policy/door"
)

func TestOneClientsFloodPushesOutNoOtherMessage(t *testing.T) {
	for _, flooder := range []string{"203.0.113.9%.0s", "2001:db8::%s"} {
		ts, now := newTransactions(), time.Now()
		find := func(client, instance string) *transaction {
			r := &request{messageKey: messageKey{sessionKey: sessionKey{clientAddress: client}, instance: instance}}
			return ts.find(now, r, true, func() *transaction { return &transaction{key: r.messageKey} })
		}
		slow := find("192.0.2.1", "slow")
		for i := range maxOpen + 1 {
			instance := fmt.Sprintf("%x", i)
			find(fmt.Sprintf(flooder, instance), instance)
		}
		if find("192.0.2.1", "slow") != slow {
			t.Errorf("a flood from %s pushed out another client's message", flooder)
		}
	}
}

func TestSplitsAreCountedForTheWholeConnection(t *testing.T) {
	s, now := newSessions(), time.Now()
	key := sessionKey{clientAddress: "192.0.2.1", clientPort: "4711"}
	for want := range 3 {
		var session door.Session
		s.load(now, key, &session)
		if session.Splits != want {
			t.Fatalf("got %d splits, want %d", session.Splits, want)
		}
		session.Splits++
		s.save(now, key, &session)
	}
	var other door.Session
	key.clientPort = "4712"
	s.load(now, key, &other)
	if other.Splits != 0 {
		t.Errorf("another connection begins with %d splits", other.Splits)
	}
}
