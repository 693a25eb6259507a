package console

import (
	"encoding/csv"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/observe/history"
)

const (
	mostExported = 20000 // messages
	exportStep   = 200
)

// export writes a row for each recipient of each message that the search finds.
func (v *visit) export() error {
	if v.setup.History == nil {
		return errNoHistory
	}
	q, err := v.query()
	if err != nil {
		return v.searchPage() // which says what is wrong
	}
	q.Limit = exportStep
	found, err := v.setup.History.Search(v.ctx, q)
	if errors.Is(err, history.ErrBadQuery) {
		return v.searchPage()
	}
	if err != nil {
		return err
	}
	v.record("export", "search", v.searchURL("/", q))
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="postern-`+v.now().In(v.zone).Format(time.DateOnly)+`.csv"`)
	err = v.writeCSV(q, found)
	if err != nil {
		v.logFault(err)
		panic(http.ErrAbortHandler) // net/http's way to keep half a file from passing for the whole
	}
	return nil
}

func (v *visit) writeCSV(q history.Query, found history.Page) (err error) {
	fmt.Fprint(v.w, "\ufeff") // or Excel would not read it as UTF-8
	out := csv.NewWriter(v.w)
	out.UseCRLF = true
	write := func(cells ...string) {
		for i, text := range cells {
			cells[i] = cell(text)
		}
		_ = out.Write(cells) // Error keeps it
	}
	write("time", "queue_id", "client", "helo", "login", "sender", "from", "subject", "message_id", "size",
		"recipient", "ending", "action", "rule", "reply", "delivery_status", "delivery_reply")
	for written := 0; err == nil; {
		for _, m := range found.Messages {
			client, _ := m.Client.MarshalText() // it cannot fail, and is empty for an unknown client
			for _, r := range m.Recipients {
				var delivery history.Delivery
				if r.Delivery != nil {
					delivery = *r.Delivery
				}
				write(m.Time.In(v.zone).Format(time.RFC3339), m.QueueID, string(client), m.Helo, m.Login, m.Sender, m.From, m.Subject, m.MessageID,
					strconv.FormatInt(m.Size, 10), r.Address, string(r.Ending), string(r.Action), r.Rule, r.Reply, string(delivery.Status), delivery.Reply)
			}
		}
		written += len(found.Messages)
		if found.Next != 0 && written >= mostExported {
			write("The export stops here at " + number(mostExported) + " messages. Choose a shorter period for the rest.")
			found.Next = 0
		}
		out.Flush()
		if found.Next == 0 || out.Error() != nil {
			return out.Error()
		}
		q.Before = found.Next
		found, err = v.setup.History.Search(v.ctx, q)
	}
	return err
}

// formula finds where a spreadsheet would begin one. Where the language has a decimal
// comma, it splits at semicolons, even within what was quoted for commas.
var formula = regexp.MustCompile(`(^|;)([\s\pZ"]*[=+\-@＝＋－＠])`)

// cell keeps a stranger's text from being run as a formula.
func cell(text string) string { return formula.ReplaceAllString(safetext.Line(text), "$1'$2") }
