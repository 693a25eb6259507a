package history_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/historytest"
)

// The fixtures hold fillWeek's mail and one greylisted attempt, as format 1 stored them.
// They stand for users' data, so they are never made again.
func TestFormat1OpensWhole(t *testing.T) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		s := load(t, "subjects = true")
		stored, err := os.ReadFile("testdata/format1.db")
		check(t, err)
		check(t, os.WriteFile(s.History.File(), stored, 0o600))
		testFormat1(t, s)
	})
	t.Run("postgres", func(t *testing.T) {
		db := dbtest.Postgres(t)
		s := load(t, fmt.Sprintf("subjects = true\nurl = %q", db.OwnersURL()))
		dump, err := os.ReadFile("testdata/format1.sql")
		check(t, err)
		db.Exec("SET ROLE " + dbtest.User + ";" + string(dump))
		testFormat1(t, s)
	})
}

func testFormat1(t *testing.T, s *setup.Setup) {
	testSearch(t, s.History)
	testOverview(t, s.History)
	m := search(t, s.History, query{MessageID: "shared"})[0]
	equal(t, fmt.Sprintf("%s %s %s %v", m.Client, m.Helo, m.Subject, m.Recipients[2].Facts[1]),
		`2001:db8::1 mail.example.net Lottery {header("Subject") Lottery  }`)

	// The attempt that was waiting is still found by its retry.
	retry := historytest.Mail{Time: monday.Add(72 * time.Hour), Sender: "late@slow.example", Recipients: to("dee@example.org")}
	check(t, historytest.Fill(t.Context(), s, []historytest.Mail{retry}))
	equal(t, strings.TrimPrefix(endings(t, s.History), weekEndings), " | dee deferred x2")
	equal(t, len(search(t, s.History, history.Query{Since: retry.Time})), 0)
}
