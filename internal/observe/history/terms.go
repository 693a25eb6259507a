package history

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/mail/address"
)

// term is the hash of something that a message can be found by. Hashes can collide,
// so the index only names candidates.
type term int64

// field is what a term is a value of. These names are part of the stored format.
type field string

const (
	fromField      field = "from" // an address or a domain, of the envelope or of From
	toField        field = "to"   // the same, of a recipient or of where its copy went
	ownerField     field = "owner"
	clientField    field = "client"
	loginField     field = "login"
	queueField     field = "queue"
	messageIDField field = "message_id"
	wordField      field = "word"
	verdictField   field = "verdict"
)

// value is a term before it is hashed.
type value struct {
	field field
	text  string
}

func (v value) term() term { return term(hash(string(v.field), v.text) >> 19) }

// hash is FNV-1a over the parts in lower case, each followed by a zero byte.
func hash(parts ...string) uint64 {
	const offset, prime = 14695981039346656037, 1099511628211
	sum := uint64(offset)
	for _, part := range parts {
		part = strings.ToLower(part)
		for i := range len(part) {
			sum = (sum ^ uint64(part[i])) * prime
		}
		sum *= prime
	}
	return sum
}

func (s *Store) termsOf(r *record) []term {
	if len(r.Attempts) == 0 {
		return nil
	}
	m := r.view(nil)
	terms := make([]term, 0, 24)
	add := func(v value) { terms = append(terms, v.term()) }
	s.envelopeValues(m, add)
	for i := range m.Recipients {
		s.recipientValues(&m.Recipients[i], m.courses[i], add)
	}
	// Forget must also find the copies that are no recipient's, such as those of always_bcc.
	for _, l := range r.Logged {
		if !slices.ContainsFunc(m.courses, func(c *course) bool { return c.address == l.Recipient }) {
			s.addressValues(toField, l.Recipient, add)
		}
		s.addressValues(toField, l.Original, add)
	}
	slices.Sort(terms)
	return slices.Compact(terms)
}

func (s *Store) envelopeValues(m *Message, yield func(value)) {
	add := func(f field, text string) {
		if text != "" {
			yield(value{f, text})
		}
	}
	for _, a := range m.attempts() {
		s.addressValues(fromField, a.Sender, yield)
		s.addressValues(fromField, a.From, yield)
		add(ownerField, a.owner())
		add(clientField, ipText(a.Client))
		add(clientField, ipText(a.Peer))
		add(loginField, address.Fold(a.Login))
		add(queueField, a.QueueID)
		add(messageIDField, a.MessageID)
		for _, word := range wordsOf(a.Subject) {
			add(wordField, word)
		}
	}
}

func (s *Store) recipientValues(r *Recipient, c *course, yield func(value)) {
	s.addressValues(toField, r.Address, yield)
	for _, t := range c.turns {
		if t.verdict != nil {
			for _, target := range t.verdict.To {
				s.addressValues(toField, target, yield)
			}
		}
		for _, l := range t.logged {
			s.addressValues(toField, l.Recipient, yield)
		}
	}
	yield(value{verdictField, string(r.Ending)})
	if r.Action != "" && r.Ending != Unfinished {
		yield(value{verdictField, string(r.Action)})
	}
}

// addressValues gives an address, the same without its tag, and its domain.
func (s *Store) addressValues(f field, text string, yield func(value)) {
	if text == "" {
		return
	}
	a := address.ParseUnquoted(text).Folded()
	yield(value{f, a.String()})
	if base := a.Untagged(s.delimiters); base != a {
		yield(value{f, base.String()})
	}
	if a.Domain != "" {
		yield(value{f, a.Domain})
	}
}

// unspaced are the scripts that put no space between words. Each of their letters counts as one.
var unspaced = []*unicode.RangeTable{unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Thai}

// wordsOf gives the words of a subject, without their case and accents.
func wordsOf(subject string) []string {
	var spaced []byte
	for _, r := range norm.NFKD.String(subject) {
		switch {
		case r >= utf8.RuneSelf && unicode.Is(unicode.Mn, r):
		case r >= utf8.RuneSelf && unicode.In(r, unspaced...):
			spaced = append(utf8.AppendRune(append(spaced, ' '), r), ' ')
		case unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r):
			spaced = utf8.AppendRune(spaced, r)
		default:
			spaced = append(spaced, ' ')
		}
	}
	return strings.Fields(address.Fold(string(spaced)))
}
