package e2e_test

import (
	"fmt"
	"slices"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/testkit/proctest"
)

// soakStories is how many messages are looked up in the history, at most.
const soakStories = 3000

// auditHistory requires the history to tell what the ledger does. A daemon that is killed
// loses the verdicts that it has yet to write, so messages must be of a time when none was.
func (s *soakSite) auditHistory(messages, later []soakMessage) {
	policy := s.loadPolicy()
	defer func() { _ = policy.Close() }()
	for _, m := range later[len(later)-len(soakProbes):] {
		proctest.WaitFor(s.t, "the history to catch up", func() bool { return s.historyErrs(policy.History, m) == "" })
	}
	s.compareHistory(messages)
}

func (s *soakSite) compareHistory(messages []soakMessage) {
	policy := s.loadPolicy()
	defer func() { _ = policy.Close() }()
	asked := 0
	for i := 0; i < len(messages); i += 1 + len(messages)/soakStories {
		asked++
		if wrong := s.historyErrs(policy.History, messages[i]); wrong != "" {
			s.ledger.find(historyWrong, messages[i], wrong)
		}
	}
	s.t.Logf("the history was asked about %d of %d messages", asked, len(messages))
}

// historyErrs says how the history differs from the ledger, or returns "".
func (s *soakSite) historyErrs(store *history.Store, m soakMessage) string {
	page, err := store.Search(s.t.Context(), history.Query{From: m.sender(), Limit: 200})
	s.must(err)
	endings := map[string][]history.Ending{}
	for _, record := range page.Messages {
		for _, recipient := range record.Recipients {
			endings[recipient.Address] = append(endings[recipient.Address], recipient.Ending)
		}
	}
	for _, recipient := range m.recipients {
		tells := func(these ...history.Ending) bool {
			return slices.ContainsFunc(endings[recipient], func(e history.Ending) bool { return slices.Contains(these, e) })
		}
		a := s.ledger.account(m, recipient)
		if tells(history.Delivered, history.Junked) != (a.copies > 0) || tells(history.Held) != a.held ||
			tells(history.Refused, history.Bounced) != a.refused {
			return fmt.Sprintf("%s is %v, want %+v", recipient, endings[recipient], a)
		}
	}
	return ""
}
