package console

import (
	"net/url"
	"regexp"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state/contacts"
)

type sendersPage struct {
	Owner   string
	Entries []contacts.Entry
	Paging  paging
	Unread  bool // no rule reads contacts
}

var contactFact = regexp.MustCompile(`\bcontact\b`)

// readsContacts is false only if blocking a sender could have no effect.
func readsContacts(c *config.Config) bool {
	for rule := range c.AllRules {
		if contactFact.MatchString(rule.When) {
			return true
		}
	}
	for _, condition := range c.Conditions {
		if contactFact.MatchString(condition) {
			return true
		}
	}
	return false
}

// DomainOfOwner is empty if the owner is a domain.
func (p sendersPage) DomainOfOwner() string { return address.ParseUnquoted(p.Owner).Domain }

func sendersOf(owner string) string { return "/senders?" + url.Values{"owner": {owner}}.Encode() }

func (v *visit) sendersPage() error {
	page := sendersPage{Unread: !readsContacts(v.setup.Config)}
	show := func() error { return v.render("senders", "Senders", page) }
	if v.field("owner") == "" {
		return show()
	}
	book := v.setup.Services.Contacts
	owner, err := book.Owner(v.field("owner"))
	if err != nil {
		return v.refuse(show, "%v", err)
	}
	if !v.user.Owns(owner) {
		return errNotYours
	}
	entries, err := book.Of(v.ctx, v.now(), owner)
	if err != nil {
		return err
	}
	page.Owner = owner
	page.Entries, page.Paging = pageOf(entries, v.field("page"), sendersOf(owner)+"&")
	return show()
}

// changeContact runs change on the form's owner and sender, if the user may.
func (v *visit) changeContact(did string, change func(book contacts.Book, owner, sender string) error, notice string) error {
	book := v.setup.Services.Contacts
	owner, err := book.Owner(v.field("owner"))
	if err != nil {
		return v.refuse(v.sendersPage, "%v", err)
	}
	if !v.user.Owns(owner) {
		return errNotYours
	}
	sender, err := book.Sender(v.field("sender"))
	if err != nil {
		return v.refuse(v.sendersPage, "%v", err)
	}
	err = change(book, owner, sender)
	if err != nil {
		return err
	}
	v.record(did, "owner", owner, "sender", sender)
	return v.done(localPath(v.field("back"), sendersOf(owner)), "%s has %s %s.", owner, notice, sender)
}

func (v *visit) setContact() error {
	did := v.field("do")
	opinion, known := map[string]contacts.Opinion{"allow": contacts.Allowed, "block": contacts.Blocked}[did]
	if !known {
		return errBadForm
	}
	return v.changeContact(did, func(book contacts.Book, owner, sender string) error {
		return book.Set(v.ctx, v.now(), contacts.Entry{Owner: owner, Sender: sender, Opinion: opinion})
	}, string(opinion))
}

func (v *visit) forgetContact() error {
	return v.changeContact("forget", func(book contacts.Book, owner, sender string) error {
		return book.Forget(v.ctx, v.now(), owner, sender)
	}, "forgotten")
}
