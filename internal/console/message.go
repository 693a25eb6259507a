package console

import (
	"cmp"
	"errors"
	"slices"
	"strconv"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/state/contacts"
)

type messagePage struct {
	*history.Message
	Stories []story
	Paging  paging
	Self    string
	Unread  bool // no rule reads contacts
}

// story is one recipient's part of a message's page.
type story struct {
	history.Recipient
	Steps []history.Step
	// Senders are the addresses that this mailbox can allow or block.
	Senders []sender
}

type sender struct {
	Address string
	Entry   contacts.Entry // the most specific that is about it, if any
}

func (v *visit) messagePage() error {
	if v.setup.History == nil {
		return errNoHistory
	}
	id, err := strconv.ParseInt(v.r.PathValue("id"), 10, 64)
	if err != nil {
		return errNoMessage
	}
	m, err := v.setup.History.Get(v.ctx, history.ID(id), v.scope())
	if errors.Is(err, history.ErrNotFound) {
		return errNoMessage
	}
	if err != nil {
		return err
	}
	page := messagePage{Message: m, Self: v.r.URL.RequestURI(), Unread: !readsContacts(v.setup.Config)}
	recipients, paging := pageOf(m.Recipients, v.field("page"), v.r.URL.Path+"?")
	page.Paging = paging
	for _, r := range recipients {
		senders, err := v.sendersFor(m, r)
		if err != nil {
			return err
		}
		page.Stories = append(page.Stories, story{r, m.Story(r.Address), senders})
	}
	return v.render("message", cmp.Or(m.Subject, "Message from "+cmp.Or(m.From, m.Sender, "the null sender")), page)
}

// sendersFor gives From, which people know, and the envelope's sender if that is another.
func (v *visit) sendersFor(m *history.Message, r history.Recipient) (senders []sender, err error) {
	mailbox := address.ParseUnquoted(r.Address)
	if r.External || !mailbox.Valid() || !v.user.Owns(r.Address) {
		return nil, nil
	}
	for _, text := range []string{m.From, m.Sender} {
		a := address.ParseUnquoted(text).Folded()
		if !a.Valid() || slices.ContainsFunc(senders, func(s sender) bool { return s.Address == a.Quoted() }) {
			continue
		}
		entries, err := v.setup.Services.Contacts.Find(v.ctx, v.now(), mailbox, a)
		if err != nil {
			return nil, err
		}
		s := sender{Address: a.Quoted()}
		if len(entries) > 0 {
			s.Entry = entries[0]
		}
		senders = append(senders, s)
	}
	return senders, nil
}
