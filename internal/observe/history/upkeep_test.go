package history_test

import (
	"bytes"
	"database/sql"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/historytest"
)

func tidy(t *testing.T, s *history.Store, now time.Time) {
	for more := true; more; {
		var err error
		more, err = s.Tidy(t.Context(), now)
		check(t, err)
	}
}

// crowd is mail from so many senders, one a second from start on.
func crowd(start time.Time, count int) []historytest.Mail {
	var mail []historytest.Mail
	for i := range count {
		mail = append(mail, historytest.Mail{
			Time: start.Add(time.Duration(i) * time.Second), Sender: fmt.Sprintf("s%d@many.example", i), Recipients: to("dee@example.org"),
		})
	}
	return mail
}

func TestOldRecordsGoInSteps(t *testing.T) {
	inBoth(t, `keep = "1d"`, func(t *testing.T, s *setup.Setup) {
		check(t, historytest.Fill(t.Context(), s, crowd(monday.Add(-time.Hour), 600)))
		fillWeek(t, s)
		now := monday.Add(48 * time.Hour)
		more, err := s.History.Tidy(t.Context(), now)
		check(t, err)
		equal(t, more, true)
		equal(t, len(search(t, s.History, query{To: "dee@example.org", Limit: 600})), 100)
		tidy(t, s.History, now)
		equal(t, names(search(t, s.History, query{})), "forged out")
		equal(t, names(search(t, s.History, query{Text: "bob@example.org"})), "out")
		o, err := s.History.Overview(t.Context(), monday.Add(-time.Hour), now, nil)
		check(t, err)
		equal(t, fmt.Sprint(o.Senders), "[{bob@example.org 2} {boss@example.com 1}]")
	})
}

func TestThinningKeepsTheBusiestSendersAndEveryVerdict(t *testing.T) {
	inBoth(t, "", func(t *testing.T, s *setup.Setup) {
		check(t, historytest.Fill(t.Context(), s, append(crowd(monday, 100), crowd(monday.Add(30*time.Minute), 100)[99])))
		tidy(t, s.History, monday.Add(3*time.Hour))
		o, err := s.History.Overview(t.Context(), monday, monday.Add(time.Hour), nil)
		check(t, err)
		equal(t, fmt.Sprint(o.Hours[0].Verdicts, o.Senders[0]), "map[accept:101] {s99@many.example 2}")
	})
}

func TestMaxSizeBoundsTheFile(t *testing.T) {
	t.Parallel()
	url := fmt.Sprintf("url = 'sqlite:%s/h.db'\n", t.TempDir())
	fill := func(maxSize string, start time.Time, count int) int64 {
		s := load(t, url+"max_size = "+maxSize)
		mail := crowd(start, count)
		for i := 0; i < count; i += 100 {
			check(t, historytest.Fill(t.Context(), s, mail[i:i+100]))
		}
		tidy(t, s.History, start.Add(2*time.Hour))
		newest := search(t, s.History, query{Limit: 200})
		equal(t, len(newest), 200)
		equal(t, newest[0].Sender, mail[count-1].Sender)
		check(t, s.History.CloseBut(nil))
		info, err := os.Stat(s.History.File())
		check(t, err)
		return info.Size()
	}
	if size := fill("2000000", monday, 4000); size > 2000000 || size < 1500000 {
		t.Errorf("the file has %d bytes", size)
	}
	if size := fill("1200000", monday.Add(2*time.Hour), 300); size > 1200000 {
		t.Errorf("after max_size was lowered, the file has %d bytes", size)
	}
}

func TestForgetErasesOnePerson(t *testing.T) {
	inBoth(t, "subjects = true", func(t *testing.T, s *setup.Setup) {
		fillWeek(t, s)
		for person, want := range map[string]int{"<Bob@example.org>": 3, "old@example.org": 1, "nobody@example.org": 0} {
			count, err := s.History.Forget(t.Context(), person)
			check(t, err)
			equal(t, count, want)
		}
		equal(t, endings(t, s.History), "eve delivered, cy@example.com junked | eve accepted")
		o, err := s.History.Overview(t.Context(), monday, monday.Add(48*time.Hour), nil)
		check(t, err)
		equal(t, strings.Contains(fmt.Sprint(o), "bob@"), false)

		var files []string
		if s.History.File() != "" {
			files = []string{s.History.File(), s.History.File() + "-wal"}
		}
		for _, file := range files {
			stored, err := os.ReadFile(file)
			check(t, err)
			if bytes.Contains(stored, []byte("bob@")) || bytes.Contains(stored, []byte("bob+")) || bytes.Contains(stored, []byte("old@")) {
				t.Errorf("%s still holds an address", file)
			}
		}
		if _, err = s.History.Forget(t.Context(), "example.org"); err == nil {
			t.Error("a whole domain was taken for a person")
		}
	})
}

func TestWhatIsNotOursIsLeftAsItIs(t *testing.T) {
	for statement, want := range map[string]string{
		"CREATE TABLE entries (key)": "another database",
		"CREATE TABLE postern_marks (name, value); INSERT INTO postern_marks VALUES ('format', '2')": `it has format "2"`,
	} {
		s := load(t, "")
		db, err := sql.Open("sqlite", s.History.File())
		check(t, err)
		_, err = db.Exec(statement)
		check(t, err)
		check(t, db.Close())
		before, _ := os.ReadFile(s.History.File())

		_, readErr := s.History.Size(t.Context())
		writeErr := historytest.Fill(t.Context(), s, crowd(monday, 1))
		after, _ := os.ReadFile(s.History.File())
		if !strings.Contains(fmt.Sprint(readErr), want) || !strings.Contains(fmt.Sprint(writeErr), want) || !bytes.Equal(before, after) {
			t.Errorf("%s: reading gave %v, and writing %v", statement, readErr, writeErr)
		}
	}
}

func TestHostsThatWriteAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	for _, url := range []string{"sqlite:" + t.TempDir() + "/h.db", dbtest.Postgres(t).OwnersURL()} {
		errs := make(chan error)
		hosts := []*setup.Setup{load(t, fmt.Sprintf("url = %q", url)), load(t, fmt.Sprintf("url = %q", url))}
		for n, host := range hosts {
			for i := range 5 {
				mail := crowd(monday, 10) // all at the same times, and so after the same ids
				for j := range mail {
					mail[j].Sender, mail[j].QueueID = fmt.Sprintf("%d-%d-%d@many.example", n, i, j), fmt.Sprint(n, "x", i, "x", j)
				}
				go func() { errs <- historytest.Fill(t.Context(), host, mail) }()
			}
		}
		for range 10 {
			check(t, <-errs)
		}
		equal(t, len(search(t, hosts[0].History, query{From: "many.example", Limit: 200})), 100)
	}
}

func TestForgetLeavesAddressesThatOnlyLookAlike(t *testing.T) {
	s := load(t, "")
	check(t, historytest.Fill(t.Context(), s, []historytest.Mail{{
		Sender: "joann@example.org", Recipients: to("ann@example.org", "maryann@example.org"),
		Log: []mtalog.Event{
			{Status: mtalog.Sent, Recipient: "maryann@example.org", Reply: "250 <maryann@example.org> <Ann@example.org> ann@example.org.uk"},
			{Status: mtalog.Sent, Recipient: "bcc@example.org"},
		},
	}}))
	for _, person := range []string{"ann@example.org", "bcc@example.org"} {
		count, err := s.History.Forget(t.Context(), person)
		check(t, err)
		equal(t, count, 1)
	}
	m := search(t, s.History, query{To: "maryann@example.org", From: "joann@example.org"})[0]
	equal(t, m.Recipients[0].Delivery.Reply, "250 <maryann@example.org> <(forgotten)> ann@example.org.uk")
}

func TestNoMailJamsTheWriter(t *testing.T) {
	inBoth(t, "", func(t *testing.T, s *setup.Setup) {
		long := strings.Repeat("Ⱥ", 100) // half as long again in lower case
		list := historytest.Mail{Sender: "list@example.net", Recipients: to("all@example.org")}
		for i := range 5000 {
			list.Log = append(list.Log, mtalog.Event{Status: mtalog.Sent, Original: "all@example.org", Recipient: fmt.Sprint(i, "@example.org")})
		}
		list.Log[4999].Status = mtalog.Bounced
		check(t, historytest.Fill(t.Context(), s, []historytest.Mail{
			{Sender: long + "a@example.net", Recipients: to("a@example.org")}, {Sender: long + "b@example.net", Recipients: to("b@example.org")},
			{Sender: "\x00\xff@example.net", Recipients: to("c@example.org")}, list,
		}))
		equal(t, endings(t, s.History), "a accepted | b accepted | c accepted | all bounced")
		equal(t, len(search(t, s.History, query{Limit: 1})[0].Recipients[0].Copies), 3001)
	})
}

func TestTheFirstPlaceInTheLogIsKeptBeforeAnyEvent(t *testing.T) {
	s := load(t, "mta_log = 'journal'").History
	for _, first := range []mtalog.Position{"at the first start", "at the second"} {
		position, err := history.Position(s, t.Context(), first)
		check(t, err)
		equal(t, position, "at the first start")
	}
}
