package history

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// Query says which messages are wanted. Each field that is set must fit.
type Query struct {
	// Text is an address, a domain, an IP address, a queue id, a login, a Message-ID or words of a subject.
	Text string
	// From fits the envelope sender and the From header. From and To take an address or a domain.
	From, To                          string
	Client, Login, Subject, MessageID string
	// Verdict is an Ending, or an action. With To, it is that recipient's.
	Verdict      string
	Since, Until time.Time
	Scope        Scope
	// Before, if not 0, leaves out this message and all that are newer.
	Before ID
	Limit  int
}

// ErrBadQuery is wrapped by the error for a Query that nothing could fit.
var ErrBadQuery = errors.New("cannot search")

// wish is one field of a Query. It is met by all the values of any one choice.
type wish [][]value

// clause is a wish as the index knows it.
type clause [][]term

// span is a range of ids, and so of time.
type span struct{ from, before ID }

func (q *Query) span() span {
	s := span{idAt(q.Since), math.MaxInt64}
	if !q.Until.IsZero() {
		s.before = idAt(q.Until)
	}
	if q.Before != 0 {
		s.before = min(s.before, q.Before)
	}
	return s
}

// wishes gives those that are likely to be rare first.
func (q *Query) wishes() ([]wish, error) {
	var wishes []wish
	for _, filter := range []struct {
		text, is string
		wish     func(string) wish
	}{
		{q.MessageID, "a Message-ID", messageIDWish},
		{q.Text, "something that mail can be found by", textWish},
		{q.From, "an address or a domain", addressWish(fromField)},
		{q.Client, "an IP address", clientWish},
		{q.Login, "a login", loginWish},
		{q.Subject, "a word of a subject", subjectWish},
		{q.To, "an address or a domain", addressWish(toField)},
		{q.Verdict, "a verdict; use one of " + strings.Join(verdictNames(), ", "), verdictWish},
	} {
		text := strings.TrimSpace(filter.text)
		if text == "" {
			continue
		}
		w := filter.wish(text)
		if len(w) == 0 {
			return nil, fmt.Errorf("%w: %q is not %s", ErrBadQuery, text, filter.is)
		}
		wishes = append(wishes, w)
	}
	if !q.Until.IsZero() && q.Until.Before(q.Since) {
		return nil, fmt.Errorf("%w: the time ends before it begins", ErrBadQuery)
	}
	return wishes, nil
}

func textWish(text string) wish {
	if w := clientWish(text); w != nil {
		return w
	}
	// Postfix's log has a colon after the queue id, which is easily copied along.
	w := slices.Concat(wish{{{queueField, strings.TrimSuffix(text, ":")}}}, loginWish(text), messageIDWish(text))
	if strings.ContainsAny(text, "@.") {
		w = slices.Concat(w, addressWish(fromField)(text), addressWish(toField)(text))
	}
	if !strings.Contains(text, "@") {
		w = append(w, subjectWish(text)...)
	}
	return w
}

// addressWish takes an address as a mail program copies it too, with a name in front.
func addressWish(f field) func(string) wish {
	return func(text string) wish {
		if at := strings.LastIndexByte(text, '<'); at > 0 && strings.HasSuffix(text, ">") {
			text = text[at:]
		}
		a := address.Parse(strings.TrimPrefix(text, "mailto:")).Folded()
		switch {
		case a.IsNull():
			return nil
		case a.Local == "" || a.Domain == "":
			return wish{{{f, address.Domain(a.Local + a.Domain)}}}
		}
		return wish{{{f, a.String()}}}
	}
}

func clientWish(text string) wish {
	ip, valid := address.ParseIP(text)
	if !valid {
		return nil
	}
	return wish{{{clientField, ip.String()}}}
}

func loginWish(text string) wish     { return wish{{{loginField, address.Fold(text)}}} }
func messageIDWish(text string) wish { return wish{{{messageIDField, bareMessageID(text)}}} }

func subjectWish(text string) wish {
	var words []value
	for _, word := range wordsOf(clip(text)) {
		words = append(words, value{wordField, word})
	}
	if words == nil {
		return nil
	}
	slices.SortStableFunc(words, func(a, b value) int { return len(b.text) - len(a.text) }) // long words are rare
	return wish{words}
}

func verdictNames() []string {
	var names []string
	for _, ending := range Endings() {
		names = append(names, string(ending))
	}
	for _, action := range slices.Sorted(maps.Keys(endingOfAction)) {
		names = append(names, string(action))
	}
	return names
}

// verdictWish takes an action to mean the same done by the MTA too, so that "reject" finds an unknown user.
func verdictWish(text string) wish {
	text = strings.ToLower(text)
	if text == "sent" {
		text = string(Delivered)
	}
	if !slices.Contains(verdictNames(), text) {
		return nil
	}
	w := wish{{{verdictField, text}}}
	if action := door.Action(text); action == door.Reject || action == door.Defer || action == door.Junk {
		w = append(w, []value{{verdictField, string(endingOfAction[action])}})
	}
	return w
}

func (s Scope) wish() wish {
	var w wish
	for _, domain := range s {
		w = append(w, []value{{toField, address.Domain(domain)}}, []value{{ownerField, address.Domain(domain)}})
	}
	return w
}

func (w wish) clause() clause {
	c := make(clause, len(w))
	for i, choice := range w {
		for _, v := range choice {
			c[i] = append(c[i], v.term())
		}
	}
	return c
}

func (w wish) isMetBy(has func(value) bool) bool {
	return slices.ContainsFunc(w, func(choice []value) bool {
		return !slices.ContainsFunc(choice, func(v value) bool { return !has(v) })
	})
}
