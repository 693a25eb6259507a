package e2e_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

var (
	soakMessages = flag.Int("soak.messages", 1000, "how many messages the soak sends")
	soakSeed     = flag.Uint64("soak.seed", 1, "picks the soak's mail, and the order of its faults")
)

// TestSoak sends numbered messages through one trouble after another, and then
// accounts for every recipient of each.
func TestSoak(t *testing.T) {
	random := rand.New(rand.NewPCG(*soakSeed, 0))
	s := newSoakSite(t)
	stormy, calm := s.schedule(random, min(4, 1+*soakMessages/15_000))
	troubles := len(stormy) + len(slices.Concat(calm...))
	batches := 2*troubles + 3
	if least := len(soakProbes) * batches; *soakMessages < least {
		t.Fatalf("-soak.messages must be %d or more", least)
	}
	t.Logf("seed %d: %d troubles", *soakSeed, troubles)
	s.start(random, *soakMessages, batches, "")

	s.awaitProbes(s.send(s.nextBatch()))
	s.endure(stormy)
	s.settle()

	// From here on no daemon ends, so that what leaks is still there to be found.
	// Files and connections that are opened on first use belong to the beginning.
	calmMail := s.ledger.messages[s.batches[0][0].number:s.batches[len(s.batches)-1][0].number]
	s.send(s.nextBatch())
	began := s.usageAtRest(nil)
	for _, round := range calm {
		s.endure(round)
		s.usageAtRest(began)
	}
	last := s.send(s.nextBatch())
	s.closeBooks()
	s.auditHistory(calmMail, last)

	t.Logf("%s; %d deferrals", s.ledger.balance(), s.deferrals())
	if s.ledger.notices == 0 || s.ledger.srs == 0 {
		t.Error("Postern sent no notice or forwarded nothing, so the run shows too little")
	}
	s.ledger.report(t)
}

// The site is miswired in five ways, and the ledger must find what each leads to.
func TestSoakLedgerCatchesPlantedFaults(t *testing.T) {
	s := newSoakSite(t)
	s.start(rand.New(rand.NewPCG(1, 0)), 200, 4, fmt.Sprintf(`
smtpd_milters =
recipient_canonical_maps =
mynetworks = %s %s
smtpd_recipient_restrictions = permit_mynetworks, check_policy_service inet:{postern}:10040, reject_unauth_destination
header_checks = regexp:{ {/^Subject: invoice/ DISCARD}, {/^Subject: virus/ REJECT 4.7.1 Not yet} }
smtpd_policy_service_default_action = 554 5.3.5 Policy service unavailable
smtpd_policy_service_try_limit = 1
`, soakForger.ip, soakLaptop.ip))
	s.postern.Daemon(lab.Policyd).Kill()
	s.sender.lockTurn.Add(1)
	book := s.ledger
	s.send(book.messages)
	s.closeBooks()
	book.balance()
	expectFindings(t, book, mailLost, stillDeferred, strangerRelayed, wronglyRefused, wronglyDelivered, backscatter, senderKept, lockIgnored)

	// What no wiring brings about is made up.
	clear(book.findings)
	m := book.messages[slices.IndexFunc(book.messages, func(m soakMessage) bool { return m.origin == soakForger })]
	for range 2 {
		book.enterDelivery(lab.Delivery{Sender: m.sender(), Recipients: m.recipients[:1], Data: m.text() + "More.\n"}, inOurMailboxes)
	}
	notice := "Final-Recipient: rfc822; " + m.recipients[0] + "\r\nDiagnostic-Code: smtp; 550 5.7.1 No\r\n"
	book.enterDelivery(lab.Delivery{Recipients: []string{m.sender()}, Data: notice}, inTheWorld)
	book.enterDelivery(lab.Delivery{Sender: "ann@example.net", Recipients: m.recipients}, inOurMailboxes)
	book.enterQueued(lab.Queued{Sender: m.sender(), Recipients: m.recipients, Held: true})
	book.balance()
	s.compareHistory([]soakMessage{m})
	expectFindings(t, book, deliveredTwice, mailDamaged, backscatter, twoFates, mailUnknown, wronglyHeld, historyWrong)
}

func expectFindings(t *testing.T, book *soakLedger, kinds ...soakFinding) {
	t.Helper()
	for _, kind := range kinds {
		if len(book.findings[kind]) == 0 {
			t.Errorf("the ledger has no case of %q", kind)
		}
	}
}

func TestSoakCatchesEachKindOfLeak(t *testing.T) {
	for _, gained := range []soakUsage{
		{goroutines: spareGoroutines + 1}, {descriptors: 1}, {redisPool: redisPoolSize + 1}, {sqlPool: sqlPoolSize + 1},
		{sqlitePool: sqlitePoolSize + 1}, {heapMB: spareHeapMB + 1}, {residentMB: spareResidentMB + 1},
	} {
		if gained.within(soakUsage{}) {
			t.Errorf("a gain of %+v would pass", gained)
		}
	}
}
