package acl_test

import (
	"context"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// site starts most test policies.
const site = `hostname = "mx.example.org"
local_domains = ["example.org"]
`

// mail is one SMTP transaction. What is left empty is a stranger's ordinary mail.
type mail struct {
	door                      door.Kind
	client, name, helo, login string
	from                      string
	to                        string // separated by spaces; a bare name is at example.org
	header                    string
	content                   func(*door.Content)
	session                   *door.Session
}

func or(value, usual string) string {
	if value == "" {
		return usual
	}
	return value
}

func (m mail) envelope() *door.Envelope {
	ip, _ := address.ParseIP(or(m.client, "203.0.113.5"))
	return &door.Envelope{
		Door:    m.door,
		Peer:    door.Peer{IP: ip, Name: m.name, Helo: or(m.helo, "out.example.net"), Login: m.login, Port: 25},
		Sender:  address.Parse(or(m.from, "ann@example.net")),
		Session: m.session,
	}
}

func recipient(text string) address.Address {
	if !strings.ContainsAny(text, "@<") {
		text += "@example.org"
	}
	return address.Parse(text)
}

func short(a address.Address) string { return strings.TrimSuffix(a.String(), "@example.org") }

// seen is the message as this mail's door shows it.
func (m mail) seen() door.Content {
	whole, err := message.Read(strings.NewReader(or(m.header, "Subject: hello") + "\n\nBody.\n"))
	if err != nil {
		panic(err)
	}
	content := door.Content{Message: whole, Size: whole.Size()}
	switch m.door {
	case door.Postfix:
		content.Message = nil
	case door.Exim, door.EximPRDR:
		whole.Body = nil
	}
	if m.content != nil {
		m.content(&content)
	}
	return content
}

type result struct {
	atRcpt []door.Verdict
	door.Outcome
}

func (m mail) send(p *acl.Policy) result {
	var r result
	t := p.Begin(m.envelope())
	for to := range strings.FieldsSeq(or(m.to, "bob")) {
		r.atRcpt = append(r.atRcpt, t.Recipient(context.Background(), recipient(to)))
	}
	r.Outcome = t.Message(context.Background(), m.seen())
	return r
}

// final is a recipient's last verdict.
func (r result) final(i int) door.Verdict {
	for _, v := range r.Verdicts {
		if v.Recipient == r.atRcpt[i].Recipient {
			return v
		}
	}
	return r.atRcpt[i]
}

// String has a word for each recipient: "550!" for a refusal at RCPT, "550" for
// one after the message, or the action and where the copy went. The headers
// that were added follow in brackets.
func (r result) String() string {
	var words []string
	for i, first := range r.atRcpt {
		v := r.final(i)
		word := string(v.Action)
		switch {
		case first.Reply.Refuses():
			word = strconv.Itoa(first.Reply.Code) + "!"
		case v.Reply.Refuses() && v.Action != door.Notify:
			word = strconv.Itoa(v.Reply.Code)
		}
		for _, to := range v.To {
			word += ">" + short(to)
		}
		words = append(words, word)
	}
	for _, field := range r.Add {
		words = append(words, "["+field.Name+": "+field.Text()+"]")
	}
	return strings.Join(words, " ")
}

// story is some mail, and what must become of it.
type story struct {
	mail
	want string
}

// tell sends the stories, in order, through one policy.
func tell(t *testing.T, p *acl.Policy, stories ...story) {
	t.Helper()
	for i, s := range stories {
		if got := s.send(p); got.String() != s.want {
			t.Errorf("mail %d %+v:\n got %s\nwant %s\n%+v", i+1, s.mail, got, s.want, got.final(0))
		}
	}
}

func policy(t *testing.T, text string, zone ...string) *acl.Policy {
	t.Helper()
	return policytest.Compile(t, site+text, zone...)
}

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}

const (
	spam     = "Subject: spam"
	whenSpam = `when = 'header("Subject") == "spam"'`
)

type countingResolver struct {
	resolver.Resolver
	lookups atomic.Int32
}

func (r *countingResolver) Lookup(ctx context.Context, name string, qtype uint16) (resolver.Answer, error) {
	r.lookups.Add(1)
	return r.Resolver.Lookup(ctx, name, qtype)
}
