package report

import (
	"net/netip"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/policy/door"
)

// row is all that an aggregate report says of a message. Messages with equal
// rows are counted together. Its JSON is part of the stored format.
type row struct {
	IP           netip.Addr  `json:"ip"`
	HeaderFrom   string      `json:"from"`
	EnvelopeFrom string      `json:"mfrom"`
	Disposition  disposition `json:"disposition"`
	Reasons      []reason    `json:"reasons,omitempty"`
	DKIMAligned  bool        `json:"dkim_aligned"`
	SPFAligned   bool        `json:"spf_aligned"`
	DKIM         []dkimRow   `json:"dkim,omitempty"`
	SPF          spfRow      `json:"spf"`
}

// disposition is what we did with a message, whatever its domain asked for.
type disposition string

const (
	passed      disposition = "pass" // under a policy that would have acted on a failure
	delivered               = disposition(dmarc.None)
	quarantined             = disposition(dmarc.Quarantine)
	rejected                = disposition(dmarc.Reject)
)

type reason struct {
	Type    string `json:"type" xml:"type"`
	Comment string `json:"comment,omitempty" xml:"comment,omitempty"`
}

type dkimRow struct {
	Domain   string          `json:"domain" xml:"domain"`
	Selector string          `json:"selector" xml:"selector"`
	Result   mailauth.Result `json:"result" xml:"result"`
}

type spfRow struct {
	Domain string          `json:"domain" xml:"domain"`
	Scope  string          `json:"scope,omitempty" xml:"scope,omitempty"`
	Result mailauth.Result `json:"result" xml:"result"`
}

// newRow is false for a message that there is nothing to say of: its domain has
// no policy, its client is unknown, or it will come again.
func newRow(m door.Authenticated) (row, bool) {
	fate, final := fateOf(m.Verdicts)
	if !final || m.DMARC.Record == nil || !m.SPF.Query.IP.IsValid() {
		return row{}, false
	}
	r := row{
		IP: m.SPF.Query.IP.Unmap().WithZone(""), HeaderFrom: m.DMARC.From, EnvelopeFrom: claimed(m.Envelope.Sender.Domain),
		DKIMAligned: m.DMARC.DKIMAligned, SPFAligned: m.DMARC.SPFAligned,
		SPF: spfRow{Domain: claimed(m.SPF.Domain), Result: m.SPF.Result},
	}
	if m.SPF.Identity == spf.MailFrom {
		r.SPF.Scope = "mfrom"
	}
	for _, s := range m.DKIM[:min(len(m.DKIM), dkim.MaxSignatures)] {
		r.DKIM = append(r.DKIM, dkimRow{claimed(s.Domain), claimed(s.Selector), s.Result})
	}
	r.Disposition, r.Reasons = explain(m.DMARC, fate)
	return r, true
}

// claimed makes a name that a client chose one short word of ASCII.
func claimed(name string) string {
	return strings.ReplaceAll(safetext.Reply(name[:min(len(name), 253)]), " ", "?")
}

// fateOf is the best that happened to any recipient's copy.
func fateOf(verdicts []door.Verdict) (fate disposition, final bool) {
	for _, v := range verdicts {
		switch v.Action {
		case door.Defer, door.Split:
		case door.Junk, door.Hold, door.Divert:
			fate = quarantined
		case door.Reject, door.Discard, door.Notify:
			if fate == "" {
				fate = rejected
			}
		default:
			return delivered, true
		}
	}
	return fate, fate != ""
}

// explain gives the disposition, and why it is not the policy. What other rules
// did with an authentic message is not DMARC's doing, and is not told.
func explain(result dmarc.Result, fate disposition) (disposition, []reason) {
	if result.SPFAligned || result.DKIMAligned {
		if result.Policy == dmarc.None {
			return delivered, nil
		}
		return passed, nil
	}
	var reasons []reason
	switch {
	case result.Override == dmarc.SampledOut: // RFC 9990 has no word for it
		reasons = append(reasons, reason{"other", "sampled out by pct"})
	case result.Override != "":
		reasons = append(reasons, reason{Type: string(result.Override)})
	case result.Result == mailauth.TempError:
		reasons = append(reasons, reason{"other", "temporary DNS error"})
	}
	if fate != disposition(result.Disposition) {
		reasons = append(reasons, reason{Type: "local_policy"})
	}
	return fate, reasons
}
