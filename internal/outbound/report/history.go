package report

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/policy/door"
)

// The numbers that OpenDMARC 1.4 stores, and opendmarc-reports turns back into words.
var (
	resultCodes = map[mailauth.Result]int{
		mailauth.Pass: 0, mailauth.SoftFail: 2, mailauth.Neutral: 3, mailauth.TempError: 4,
		mailauth.PermError: 5, mailauth.None: 6, mailauth.Fail: 7, mailauth.Policy: 8,
	}
	policyCodes    = map[dmarc.Policy]int{dmarc.Reject: 16, dmarc.Quarantine: 17, dmarc.None: 18}
	actionCodes    = map[disposition]int{rejected: 0, passed: 2, delivered: 2, quarantined: 4}
	alignmentCodes = map[bool]int{true: 4, false: 5}
	overrideCodes  = map[bool]int{true: 0, false: 2}
)

const policyPassCode = 15

// historyText is a message as opendmarc-import reads it: a line a fact, from
// "job" on, with one space between words. Tags are given by their first letter's code.
func historyText(m door.Authenticated, r row, hostname string, now time.Time) []byte {
	word := func(text string) string { return cmp.Or(claimed(text), "unknown") }
	b := fmt.Appendf(nil, "job %s\nreporter %s\nreceived %d\nipaddr %s\nfrom %s\nmfrom %s\nspf %d\n",
		word(cmp.Or(m.Envelope.QueueID, m.Envelope.ID)), hostname, now.Unix(), r.IP, r.HeaderFrom, word(r.SPF.Domain), resultCodes[r.SPF.Result])
	for _, s := range r.DKIM {
		b = fmt.Appendf(b, "dkim %s %s %d\n", word(s.Domain), word(s.Selector), resultCodes[s.Result])
	}
	policy, record := policyCodes[m.DMARC.Policy], m.DMARC.Record
	if r.SPFAligned || r.DKIMAligned {
		policy = policyPassCode
	}
	b = fmt.Appendf(b, "pdomain %s\npolicy %d\n", m.DMARC.Domain, policy)
	for _, uri := range firstFew(record.AggregateURIs) {
		b = fmt.Appendf(b, "rua %s\n", word(uri))
	}
	if len(record.AggregateURIs) == 0 {
		b = append(b, "rua -\n"...)
	}
	b = fmt.Appendf(b, "pct %d\nadkim %d\naspf %d\np %d\nsp %d\n",
		record.Percent, record.DKIMAlignment[0], record.SPFAlignment[0], record.Policy[0], record.SubdomainPolicy[0])
	return fmt.Appendf(b, "align_dkim %d\nalign_spf %d\narc %d\narc_policy %d json:[]\naction %d\n",
		alignmentCodes[r.DKIMAligned], alignmentCodes[r.SPFAligned], resultCodes[cmp.Or(m.ARC.Result, mailauth.None)],
		overrideCodes[m.DMARC.Override == dmarc.TrustedForwarder], actionCodes[r.Disposition])
}

// writeHistory uses the newest path, so that a reload which mends it frees the
// entries that wait.
func (r *Recorder) writeHistory(_ context.Context, entries [][]byte) (int, error) {
	return 0, backlog.AppendFile(string(*r.historyFile.Load()), slices.Concat(entries...))
}
