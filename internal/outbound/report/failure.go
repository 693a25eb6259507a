package report

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
)

// failureRule names the counters of failure reports, as postern's commands show them.
const failureRule = "dmarc.failure_limit"

// failure is a message that may be reported.
type failure struct {
	*Settings
	arrival time.Time
	sender  address.Address
	result  dmarc.Result
	row     row
	methods []authres.Method
	signed  []message.Field
	header  submit.Part
}

// mayReportFailure is true only for a message that has failed DMARC itself, also
// under fo=1: the headers of authentic mail are nobody else's business. Mail that
// a program may have sent in answer to ours is left out, so that no loop can form.
func (s *Settings) mayReportFailure(m door.Authenticated) bool {
	record := m.DMARC.Record
	asked := len(record.FailureURIs) > 0 && (slices.Contains(record.FailureOptions, "0") || slices.Contains(record.FailureOptions, "1"))
	if !asked || m.DMARC.Result != mailauth.Fail {
		return false
	}
	starts := func(name, text string) bool { return strings.HasPrefix(strings.ToLower(m.Header.Get(name)), text) }
	automatic := m.Envelope.Sender.IsNull() || m.Header.Get("Auto-Submitted") != "" && !starts("Auto-Submitted", "no") ||
		starts("Content-Type", "multipart/report") || starts("Subject", "report domain:")
	return !automatic && !slices.ContainsFunc(m.Verdicts, func(v door.Verdict) bool { return v.Recipient.Folded() == s.email.Folded() })
}

func newFailure(s *Settings, m door.Authenticated, r row, now time.Time) failure {
	return failure{
		Settings: s, arrival: now, sender: m.Envelope.Sender, result: m.DMARC, row: r,
		methods: append([]authres.Method{m.DMARC.Method(), m.SPF.Method()}, m.DKIM.Methods()...),
		signed:  m.Header.All("DKIM-Signature"), header: submit.Quote(m.Header),
	}
}

// sendFailures tries each once: a report that is late has lost its use.
func (r *Recorder) sendFailures(ctx context.Context, failures []failure) (int, error) {
	for i, f := range failures {
		if err := ctx.Err(); err != nil {
			return i, err
		}
		if err := f.send(ctx); err != nil {
			r.log.Warn("a DMARC failure report was not sent", "domain", f.result.Domain, "error", err)
		}
	}
	return len(failures), nil
}

func (f failure) send(ctx context.Context) error {
	for _, domain := range slices.Compact([]string{f.result.From, f.result.Domain}) {
		// A list that cannot be asked may have the domain, so nothing is sent then either.
		if excepted, err := f.unreported.Has(ctx, domain); excepted || err != nil {
			return err
		}
	}
	if allowed, err := f.withinLimits(ctx); !allowed {
		return err
	}
	organisation, err := dmarc.OrganisationalDomain(ctx, f.deps.Resolver, f.result.From)
	if err != nil || !mailauth.Within(f.result.Domain, organisation) {
		return err // a public suffix is not shown the mail of those below it
	}
	parts := f.parts(ctx, organisation)
	occasion := rand.Text()
	var faults []error
	for _, uri := range failureURIs(f.result.Record) {
		recipients, err := destinations(ctx, f.deps.Resolver, f.result.Domain, uri, failureURIs)
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", safetext.Reply(uri), err))
			continue
		}
		for _, to := range recipients {
			draft := submit.Draft{
				From: f.email, To: to, Subject: "DMARC failure report for " + f.result.From, Date: f.deps.Now(),
				Type: "multipart/report; report-type=feedback-report", Parts: parts,
			}
			// From the null sender, so that it cannot bounce.
			faults = append(faults, f.deps.Spool.Add(submit.Message{Key: occasion + to.String(), Recipient: to, Data: draft.Bytes()}))
		}
	}
	return errors.Join(faults...)
}

// withinLimits counts the domain first, so that a flood in one name leaves room
// for the others.
func (f failure) withinLimits(ctx context.Context) (bool, error) {
	take := func(value string, most int64) (bool, error) {
		usage, err := f.deps.Store.Take(ctx, f.deps.Now(), state.Counter{Rule: failureRule, Value: value}, state.Limit{Max: most, Per: time.Hour}, 1)
		return usage.Allowed && err == nil, err
	}
	if allowed, err := take(f.result.Domain, f.config.FailureLimit); !allowed {
		return false, err
	}
	return take("*", 10*f.config.FailureLimit)
}

var deliveryResults = map[disposition]string{delivered: "delivered", quarantined: "spam", rejected: "reject"}

// parts is the report of RFC 6591 3. It names no envelope recipient.
func (f failure) parts(ctx context.Context, organisation string) []submit.Part {
	fields := message.Header{
		message.NewField("Feedback-Type", "auth-failure"),
		message.NewField("Version", "1"),
		message.NewField("User-Agent", "Postern"),
		message.NewField("Auth-Failure", "dmarc"),
		authres.Field(f.deps.Hostname, f.methods...),
		message.NewField("Identity-Alignment", "dkim, spf"), // those that failed
		message.NewField("Original-Mail-From", "<"+safetext.Reply(f.sender.Quoted())+">"),
		message.NewField("Arrival-Date", f.arrival.Format(time.RFC1123Z)),
		message.NewField("Source-IP", f.row.IP.String()),
		message.NewField("Reported-Domain", f.result.From),
		message.NewField("Delivery-Result", deliveryResults[f.row.Disposition]),
	}
	fields = slices.Concat(fields, f.dkimFields(organisation), f.spfFields(ctx, organisation))
	text := fmt.Sprintf("A message from %s with %s in its From header failed DMARC\nat %s. Its header is attached.\n",
		f.row.IP, f.result.From, f.deps.Hostname)
	return []submit.Part{submit.Text(text), submit.Fields("message/feedback-report", fields), f.header}
}

// dkimFields names the first signature that would have aligned.
func (f failure) dkimFields(organisation string) message.Header {
	for _, field := range f.signed {
		tags := map[string]string{}
		for tag := range strings.SplitSeq(strings.Join(strings.Fields(field.Value), ""), ";") {
			name, value, _ := strings.Cut(tag, "=")
			tags[name] = claimed(value)
		}
		if domain := address.Domain(tags["d"]); mailauth.Within(domain, organisation) {
			if tags["i"] == "" {
				tags["i"] = "@" + domain // RFC 6376 3.5
			}
			return message.Header{
				message.NewField("DKIM-Domain", domain), message.NewField("DKIM-Identity", tags["i"]), message.NewField("DKIM-Selector", tags["s"]),
			}
		}
	}
	return nil
}

// spfFields quotes the SPF record of a sender that would have aligned. The
// report is still of use if that cannot be read.
func (f failure) spfFields(ctx context.Context, organisation string) message.Header {
	domain := f.row.SPF.Domain
	if !mailauth.Within(domain, organisation) {
		return nil
	}
	texts, _ := resolver.TXT(ctx, f.deps.Resolver, domain)
	for _, text := range texts {
		if strings.HasPrefix(strings.ToLower(text), "v=spf1") {
			return message.Header{message.NewField("SPF-DNS", "txt : "+domain+" : "+strconv.Quote(safetext.Reply(text)))}
		}
	}
	return nil
}
