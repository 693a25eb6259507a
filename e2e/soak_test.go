package e2e_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

var (
	soakMessages = flag.Int("soak.messages", 1000, "how many messages the soak sends")
	soakSeed     = flag.Uint64("soak.seed", 1, "picks the soak's mail, and the order of its faults")
)

// TestSoak sends numbered messages through one fault after another, and then
// accounts for every recipient of each.
func TestSoak(t *testing.T) {
	random := rand.New(rand.NewPCG(*soakSeed, 0))
	s := startSoakSite(t, "")
	schedule := s.schedule(random, 1+*soakMessages/15_000)
	if least := 2 * soakProbes * (len(schedule) + 1); *soakMessages < least {
		t.Fatalf("-soak.messages must be %d or more", least)
	}
	book := newSoakLedger(s, random, *soakMessages, 1+2*len(schedule))
	t.Logf("seed %d: %d messages, %d faults", *soakSeed, *soakMessages, len(schedule))

	// Files and connections that are opened on first use belong to the beginning.
	s.awaitProbes(s.send(book.nextBatch()))
	s.settle()
	began := s.usageAtRest()
	s.mx.Start()

	for i, fault := range schedule {
		s.setMixed([]string{"retry", "retry", "notify"}[i%3])
		t.Logf("%s, under %s", fault.name, s.mixed)
		s.endure(fault, book.nextBatch(), book.nextBatch())
	}
	s.settle()

	audit := book.audit()
	if audit.notices == 0 {
		t.Error("Postern sent no notice, so none could have gone to a forger")
	}
	for _, kind := range slices.Sorted(maps.Keys(audit.findings)) {
		cases := audit.findings[kind]
		t.Errorf("%s: %d, such as\n%s", kind, len(cases), strings.Join(cases[:min(len(cases), 10)], "\n"))
	}
	s.expectUsage(began)
}

// The site is miswired in four ways, and the ledger must find what each leads to.
func TestSoakLedgerCatchesPlantedFaults(t *testing.T) {
	s := startSoakSite(t, fmt.Sprintf(`
smtpd_milters =
mynetworks = %s
smtpd_recipient_restrictions = permit_mynetworks, check_policy_service inet:{postern}:10040, reject_unauth_destination
header_checks = regexp:{ {/^Subject: invoice/ DISCARD}, {/^Subject: virus/ REJECT 4.7.1 Not yet} }
smtpd_policy_service_default_action = 554 5.3.5 Policy service unavailable
smtpd_policy_service_try_limit = 1
`, soakForger.ip))
	book := newSoakLedger(s, rand.New(rand.NewPCG(1, 0)), 100, 1)
	s.postern.Daemon(lab.Policyd).Kill()
	s.send(book.nextBatch())
	s.settle()

	audit := book.audit()
	expectFindings(t, audit, mailLost, stillDeferred, strangerRelayed, wronglyRefused, wronglyDelivered, backscatter)

	// What no wiring brings about is made up.
	clear(audit.findings)
	m := book.messages[slices.IndexFunc(book.messages, func(m soakMessage) bool { return m.origin == soakForger })]
	for range 2 {
		audit.enterCopy(lab.Delivery{Sender: m.sender(), Recipients: m.recipients[:1], Data: m.text() + "More.\n"}, false)
	}
	notice := "Final-Recipient: rfc822; " + m.recipients[0] + "\r\nDiagnostic-Code: smtp; 550 5.7.1 No\r\n"
	audit.enterBounce(lab.Delivery{Recipients: []string{m.sender()}, Data: notice}, true)
	audit.balance()
	expectFindings(t, audit, deliveredTwice, mailDamaged, backscatter, twoFates)
}

func expectFindings(t *testing.T, audit *soakAudit, kinds ...soakFinding) {
	t.Helper()
	for _, kind := range kinds {
		if len(audit.findings[kind]) == 0 {
			t.Errorf("the ledger has no case of %q", kind)
		}
	}
}

func TestSoakCatchesEachKindOfLeak(t *testing.T) {
	for _, gained := range []soakUsage{
		{goroutines: spareGoroutines + 1}, {descriptors: 1}, {pool: redisPoolSize + 1},
		{heapMB: spareHeapMB + 1}, {residentMB: spareResidentMB + 1},
	} {
		if gained.within(soakUsage{}) {
			t.Errorf("a gain of %+v would pass", gained)
		}
	}
}
