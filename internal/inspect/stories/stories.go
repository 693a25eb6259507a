// Package stories prints what a search of the history finds, for postern why.
package stories

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/observe/history"
)

const pageSize = 200

// SearchTheLog is the command for mail that the history lacks.
const SearchTheLog = "journalctl -u 'postern*' -o cat | postern why ADDRESS"

// search visits the newest q.Limit messages, or all if that is 0. It is an error if there is none.
func search(ctx context.Context, store *history.Store, q history.Query, visit func(*history.Message) error) (more bool, err error) {
	if q.Subject != "" && !store.KeepsSubjects() {
		return false, errors.New("the history keeps no subjects; history.subjects = true switches that on for new mail")
	}
	wanted, found := q.Limit, 0
	for more = true; more && (wanted == 0 || found < wanted); {
		q.Limit = min(cmp.Or(max(wanted-found, 0), pageSize), pageSize)
		result, err := store.Search(ctx, q)
		if err != nil {
			return false, err
		}
		for _, m := range result.Messages {
			err = visit(m)
			if err != nil {
				return false, err
			}
		}
		found, more, q.Before = found+len(result.Messages), result.Next != 0, result.Next
	}
	if found == 0 {
		return false, errors.New("no such message is in the history. An address or a login needs its domain. " +
			"Mail from before the history was switched on is only in the log:\n  " + SearchTheLog)
	}
	return more, nil
}

// WriteJSON prints one object a line, newest first.
func WriteJSON(ctx context.Context, w io.Writer, store *history.Store, q history.Query) error {
	_, err := search(ctx, store, q, func(m *history.Message) error {
		line, err := json.Marshal(m)
		if err == nil {
			_, err = w.Write(append(safetext.EscapeJSON(line), '\n'))
		}
		return err
	})
	return err
}

// Write tells the stories, with the newest at the end, where a terminal shows it.
func Write(ctx context.Context, w io.Writer, store *history.Store, q history.Query) error {
	var messages []*history.Message
	more, err := search(ctx, store, q, func(m *history.Message) error {
		messages = append(messages, m)
		return nil
	})
	if err != nil {
		return err
	}
	p := page.New()
	for _, m := range slices.Backward(messages) {
		tell(p, m)
	}
	if more {
		p.Section("These are the latest %d messages; --last 0 shows all.", len(messages))
	}
	return p.Print(w)
}

func tell(p *page.Page, m *history.Message) {
	p.Section("%s  %s", m.Time.Local().Format(page.TimeFormat), cmp.Or(m.QueueID, "no queue id"))
	from := page.Sender(m.Sender)
	if m.From != "" && !strings.EqualFold(m.From, m.Sender) {
		from = m.From + ", with the envelope sender " + from
	}
	for _, row := range [][2]string{{"from", from}, {"subject", m.Subject}, {"message-id", m.MessageID}, {"message", describe(m)}} {
		if row[1] != "" {
			p.Row("", row[0], row[1])
		}
	}
	for _, r := range m.Recipients {
		p.Row("", "to", cmp.Or(r.Address, "no recipient yet")+": "+strings.ToUpper(string(r.Ending)))
		for _, step := range m.Story(r.Address) {
			tellStep(p, step, m)
		}
	}
}

func tellStep(p *page.Page, step history.Step, m *history.Message) {
	at := step.Time.Local().Format("15:04:05")
	if step.Time.Local().YearDay() != m.Time.Local().YearDay() {
		at = step.Time.Local().Format("Jan 2 15:04:05")
	}
	p.Row("", "", at+"  "+step.Text)
	details := slices.Concat([]string{step.Reply}, step.Notes)
	for _, fact := range step.Facts {
		text := fact.Name + " = " + cmp.Or(fact.Value, `""`)
		if fact.Reason != "" {
			text += " (" + fact.Reason + ")"
		}
		details = append(details, text)
	}
	for _, detail := range details {
		if detail != "" {
			p.Row("", "", strings.Repeat(" ", len(at)+4)+detail)
		}
	}
}

func describe(m *history.Message) string {
	facts := page.MessageFacts(m.Size, m.SPF, m.DKIM, m.DMARC)
	if m.ARC != "" {
		facts = append(facts, "ARC "+m.ARC)
	}
	for _, score := range m.Scores {
		facts = append(facts, fmt.Sprintf("%s %g", score.Check, score.Score))
	}
	return strings.Join(facts, ", ")
}
