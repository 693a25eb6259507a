package decisions

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Search gathers the mail that has to do with one queue id, address, domain, login or IP address.
type Search struct {
	text    string
	ip      netip.Addr
	address address.Address
	domain  string

	found []*Mail
	// fronts are policyd's parts of messages that went on to the milter. They
	// lack the queue id, so one that refused somebody is kept in case.
	fronts map[frontKey][]front
}

type frontKey struct {
	peer   netip.Addr
	sender string
}

type front struct {
	*Mail
	found bool
}

// NewSearch looks for text, whichever of those it is.
func NewSearch(text string) (*Search, error) {
	// Postfix's log has a colon after the queue id, which is easily copied along.
	s := &Search{text: strings.TrimSuffix(strings.TrimSpace(text), ":"), fronts: map[frontKey][]front{}}
	if s.text == "" {
		return nil, errors.New("say what to look for: a queue id, an address or an IP address")
	}
	s.ip, _ = address.ParseIP(strings.TrimSpace(text))
	s.address, s.domain = address.Parse(s.text).Folded(), address.Domain(strings.TrimPrefix(s.text, "@"))
	return s, nil
}

// Add keeps a mail if it is wanted.
func (s *Search) Add(m *Mail) {
	found := slices.ContainsFunc(m.Lines, s.matches)
	passed := slices.ContainsFunc(m.Lines, func(d *door.Decision) bool { return StandingOf(d) == PassedOn })
	refused := slices.ContainsFunc(m.Lines, func(d *door.Decision) bool { return StandingOf(d) == Final })
	switch {
	case passed && (found || refused):
		key := frontKeyOf(m)
		s.fronts[key] = append(s.fronts[key], front{m, found})
	case found:
		s.found = append(s.found, m)
	}
}

func frontKeyOf(m *Mail) frontKey { return frontKey{PeerOf(m.Lines[0]).IP, m.Lines[0].Sender} }

func (s *Search) matches(d *door.Decision) bool {
	if s.ip.IsValid() {
		return d.Client == s.ip || d.Peer == s.ip
	}
	return d.QueueID == s.text || d.ID == s.text || strings.EqualFold(d.Login, s.text) ||
		s.names(d.Sender) || s.names(d.Recipient) || slices.ContainsFunc(d.To, s.names)
}

func (s *Search) names(logged string) bool {
	a := address.ParseUnquoted(logged).Folded()
	return a == s.address || a.Untagged("+") == s.address || a.Domain != "" && a.Domain == s.domain
}

// stories gives the mail that was found, oldest first, with each message's two doors joined.
func (s *Search) stories() []*Mail {
	var stories []*Mail
	for _, m := range s.found {
		stories = append(stories, s.join(m))
	}
	for _, fronts := range s.fronts {
		for _, f := range fronts {
			if f.found {
				stories = append(stories, f.Mail)
			}
		}
	}
	slices.SortFunc(stories, func(a, b *Mail) int { return a.Lines[0].Time.Compare(b.Lines[0].Time) })
	return stories
}

// sameRcpt is how far apart the two doors' answers to one RCPT can lie.
const sameRcpt = time.Minute

// join adds what policyd refused to the milter's mail. The doors share no id,
// but the milter's first RCPT is one that policyd has just let pass.
func (s *Search) join(m *Mail) *Mail {
	key, first := frontKeyOf(m), m.Lines[0]
	nearest, gap := -1, sameRcpt
	for i, f := range s.fronts[key] {
		for _, d := range f.Lines {
			if apart := first.Time.Sub(d.Time).Abs(); apart < gap && d.Recipient == first.Recipient && StandingOf(d) == PassedOn {
				nearest, gap = i, apart
			}
		}
	}
	if nearest < 0 || first.Door != "milterd" {
		return m
	}
	lines := slices.Concat(s.fronts[key][nearest].Lines, m.Lines)
	s.fronts[key] = slices.Delete(s.fronts[key], nearest, nearest+1)
	return &Mail{Lines: lines}
}

// Write tells the stories: the latest few, or all if that is 0. It is an error if there is none.
func (s *Search) Write(w io.Writer, log *Log, latest int) error {
	p, stories := page.New(), s.stories()
	total := len(stories)
	if latest > 0 && total > latest {
		stories = stories[total-latest:]
	}
	for _, m := range stories {
		m.tell(p)
	}
	if total > len(stories) {
		p.Section("These are the latest %d of %d messages; --last 0 shows all.", len(stories), total)
	}
	log.WriteGaps(p)
	if err := p.Print(w); err != nil || total > 0 {
		return err
	}
	var hint string
	if !strings.ContainsAny(s.text, "@.:") {
		hint = "; if that is a user, add the domain"
	}
	return fmt.Errorf("nothing about %q is in the log, which has %s %s%s", s.text, page.Count(log.Decisions, "decision"), log.Span(), hint)
}
