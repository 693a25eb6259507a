package report

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/dmarc"
	"github.com/postern/postern/internal/mailauth/spf"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/statetest"
	"github.com/postern/postern/internal/testkit/submittest"
)

const (
	honest, forger = "192.0.2.1", "2001:db8::9"
	email          = "email = 'dmarc@example.org'\n"
)

// fixture is a site that gets mail in the name of example.net.
type fixture struct {
	t     *testing.T
	text  string
	dir   string
	zone  *resolver.Zone
	store state.Store
	mta   *submittest.Server
	now   time.Time
}

func newFixture(t *testing.T, settings, tags string, zone ...string) *fixture {
	f := &fixture{t: t, text: email + settings, dir: t.TempDir(), store: statetest.New(t), mta: submittest.Start(t), now: dayOf(time.Now()).Add(12 * time.Hour)}
	f.publish(tags, zone...)
	return f
}

func (f *fixture) publish(tags string, zone ...string) {
	var err error
	f.zone, err = resolver.ParseZone(append(zone, `_dmarc.example.net TXT "v=DMARC1; `+tags+`"`, `example.net TXT "v=spf1 ip4:`+honest+` -all"`)...)
	f.must(err)
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// host gives the settings of a machine that keeps its files in dir.
func (f *fixture) host(dir string) *Settings {
	var c config.DMARC
	var problems tomlfile.Problems
	tomlfile.Parse(dir+"/postern.toml", []byte(f.text), &c, &problems)
	s := Compile(c, table.NewLibrary(table.Options{}, &problems), Deps{"mx.example.org", f.store, f.zone, f.mta.Spool(f.t, dir), func() time.Time { return f.now }}, &problems)
	f.must(problems.Err())
	return s
}

// message judges mail from client. Each action is a recipient's verdict.
func (f *fixture) message(client, from string, signatures dkim.Signatures, actions ...door.Action) door.Authenticated {
	sender := address.Parse(from)
	m := door.Authenticated{
		Envelope: door.Envelope{Sender: sender, QueueID: "4F2A"}, Header: message.Header{message.NewField("From", from)}, DKIM: signatures,
		SPF: spf.Check(f.t.Context(), f.zone, spf.Query{IP: netip.MustParseAddr(client), Sender: sender}),
	}
	m.DMARC = dmarc.Check(f.t.Context(), f.zone, dmarc.Input{From: sender, SPF: m.SPF, DKIM: signatures})
	for _, action := range actions {
		m.Verdicts = append(m.Verdicts, door.Verdict{Recipient: address.Parse("hidden@example.org"), Action: action})
	}
	return m
}

func (f *fixture) from(client string, actions ...door.Action) door.Authenticated {
	return f.message(client, "a@example.net", nil, actions...)
}

// record returns once the messages have been recorded.
func (f *fixture) record(messages ...door.Authenticated) {
	r := NewRecorder(slog.New(slog.NewTextHandler(f.t.Output(), nil)))
	record := r.For(f.host(f.dir))
	for _, m := range messages {
		record(f.t.Context(), m)
	}
	stopped, stop := context.WithCancel(f.t.Context())
	stop()
	r.Run(stopped)
}

func (f *fixture) aggregate(o Options) (string, error) {
	var out strings.Builder
	err := f.host(f.dir).Aggregate(f.t.Context(), &out, o)
	return out.String(), err
}

// expectMail empties the spool, and checks who has got mail so far.
func (f *fixture) expectMail(recipients ...string) []submittest.Mail {
	f.t.Helper()
	_, err := f.host(f.dir).deps.Spool.Flush(f.t.Context(), time.Now())
	f.must(err)
	var got []string
	for _, m := range f.mta.Mail() {
		got = append(got, m.Recipient)
	}
	if slices.Sort(got); !slices.Equal(got, recipients) {
		f.t.Fatalf("mail went to %q, want %q", got, recipients)
	}
	return f.mta.Mail()
}
