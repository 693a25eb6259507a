package acl_test

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// Keeping what the rules read takes the same path as a trace, so it must ask nothing more.
func TestKeepingAHistoryChangesNoVerdict(t *testing.T) {
	t.Parallel()
	grounded := 0
	forRandomSites(t, 1000, func(t *testing.T, s randomSite, broken outage, m mail) {
		logOf := func(record func(door.Decision, door.Evidence)) string {
			loaded, services, w := s.enter(broken)
			services.Record = record
			m.send(loaded.Policy.With(services))
			return fmt.Sprintf("%+v", w.log)
		}
		with := logOf(func(_ door.Decision, e door.Evidence) { grounded += len(e.Facts) })
		if without := logOf(nil); with != without {
			t.Errorf("with a history:\n%s\nwithout:\n%s", with, without)
		}
	})
	if grounded < policytest.Cases(100) {
		t.Errorf("only %d facts were kept", grounded)
	}
}
