package report

import (
	"bytes"
	"compress/gzip"
	"encoding/xml"
	"fmt"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/outbound/submit"
)

// feedback is an aggregate report, in the schema of RFC 9990.
type feedback struct {
	XMLName  xml.Name        `xml:"urn:ietf:params:xml:ns:dmarc-2.0 feedback"`
	Version  string          `xml:"version"`
	Metadata metadata        `xml:"report_metadata"`
	Policy   publishedPolicy `xml:"policy_published"`
	Records  []record        `xml:"record"`
}

type metadata struct {
	OrgName   string `xml:"org_name"`
	Email     string `xml:"email"`
	ReportID  string `xml:"report_id"`
	Begin     int64  `xml:"date_range>begin"`
	End       int64  `xml:"date_range>end"`
	Generator string `xml:"generator"`
}

type publishedPolicy struct {
	Domain    string          `xml:"domain"`
	P         dmarc.Policy    `xml:"p"`
	SP        dmarc.Policy    `xml:"sp"`
	NP        dmarc.Policy    `xml:"np"`
	ADKIM     dmarc.Alignment `xml:"adkim"`
	ASPF      dmarc.Alignment `xml:"aspf"`
	Discovery string          `xml:"discovery_method"`
	FO        string          `xml:"fo"`
	Testing   string          `xml:"testing"`
}

type record struct {
	SourceIP     string          `xml:"row>source_ip"`
	Count        int64           `xml:"row>count"`
	Disposition  disposition     `xml:"row>policy_evaluated>disposition"`
	DKIMAligned  mailauth.Result `xml:"row>policy_evaluated>dkim"`
	SPFAligned   mailauth.Result `xml:"row>policy_evaluated>spf"`
	Reasons      []reason        `xml:"row>policy_evaluated>reason"`
	HeaderFrom   string          `xml:"identifiers>header_from"`
	EnvelopeFrom string          `xml:"identifiers>envelope_from"`
	DKIM         []dkimRow       `xml:"auth_results>dkim"`
	SPF          spfRow          `xml:"auth_results>spf"`
}

var (
	passOrFail = map[bool]mailauth.Result{true: mailauth.Pass, false: mailauth.Fail}
	yesOrNo    = map[bool]string{true: "y", false: "n"}
)

// aggregate is an edition, ready to be sent.
type aggregate struct {
	edition
	about    subject
	policy   *dmarc.Record
	rows     []counted
	messages int64
}

func (s *Settings) reportID(a aggregate) string { return a.ID + "@" + s.email.Domain }

func (s *Settings) document(a aggregate) []byte {
	f := feedback{
		Version:  "1.0",
		Metadata: metadata{s.config.OrgName, s.email.Quoted(), s.reportID(a), a.Begin, a.End, "Postern"},
		Policy: publishedPolicy{
			Domain: a.about.domain, P: a.policy.Policy, SP: a.policy.SubdomainPolicy, NP: a.policy.NonexistentPolicy,
			ADKIM: a.policy.DKIMAlignment, ASPF: a.policy.SPFAlignment, Discovery: "treewalk",
			FO: strings.Join(a.policy.FailureOptions, ":"), Testing: yesOrNo[a.policy.Testing],
		},
	}
	for _, r := range a.rows {
		f.Records = append(f.Records, record{
			SourceIP: r.IP.String(), Count: a.Counts[r.digest], Disposition: r.Disposition, Reasons: r.Reasons,
			DKIMAligned: passOrFail[r.DKIMAligned], SPFAligned: passOrFail[r.SPFAligned],
			HeaderFrom: r.HeaderFrom, EnvelopeFrom: r.EnvelopeFrom, DKIM: r.DKIM, SPF: r.SPF,
		})
	}
	text, _ := xml.MarshalIndent(f, "", "  ") // none of its types can fail
	return fmt.Appendf(nil, "%s%s\n", xml.Header, text)
}

// mail has the subject and the file name that the standard prescribes. The
// names in them are valid domains, and so hold no slash, quote or space.
func (s *Settings) mail(a aggregate, to address.Address) submit.Message {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(s.document(a)) // a Buffer does not fail
	_ = w.Close()
	filename := fmt.Sprintf("%s!%s!%d!%d!%s.xml.gz", s.email.Domain, a.about.domain, a.Begin, a.End, a.ID)
	draft := submit.Draft{
		From: s.email, To: to, Date: s.deps.Now(), Type: "multipart/mixed",
		Subject: fmt.Sprintf("Report Domain: %s Submitter: %s Report-ID: <%s>", a.about.domain, s.email.Domain, s.reportID(a)),
		Parts: []submit.Part{
			submit.Text(fmt.Sprintf("This is a DMARC aggregate report for %s.\n", a.about.domain)),
			submit.Attachment("application/gzip", filename, packed.Bytes()),
		},
	}
	return submit.Message{Key: a.ID + " " + to.String(), Sender: s.email, Recipient: to, Data: draft.Bytes()}
}
