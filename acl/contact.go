package acl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/policy/condition"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/contacts"
)

const (
	byContact       method = "contact"
	bySenderContact method = "sender.contact"
)

func (all factTable) addContacts() {
	for name, needs := range map[method]need{byContact: needAuthor, bySenderContact: 0} {
		all.add(string(name), fact{
			Fact: condition.Fact[*trial]{
				Text:    func(t *trial) string { return string(t.contact(name).Opinion) },
				Literal: condition.OneOf(string(contacts.Blocked), string(contacts.Allowed), string(contacts.Known), ""),
			},
			needs: needs | needClient | needRecipient,
			why:   func(t *trial) string { return t.whyContact(name) },
		})
	}
}

// claim is an entry about an address that the message says it is from.
type claim struct {
	contacts.Entry
	proof func() mailauth.Outcome // nil if it needs none
}

type contactKey struct{ mailbox, other address.Address }

type contactResult struct {
	entries []contacts.Entry
	err     error
}

func (t *trial) claimsOf(mailbox, other address.Address, proof func() mailauth.Outcome) []claim {
	if other.Domain == "" {
		return nil
	}
	key := contactKey{t.base(mailbox), other.Folded()}
	result, known := t.contacts[key]
	if !known {
		// A store that hangs must not cost its time for each recipient.
		if t.contactsErr == nil {
			result.entries, t.contactsErr = t.policy.services.Contacts.Find(t.forStore(), t.now(), mailbox, other)
		}
		result.err = t.contactsErr
		remember(&t.contacts, key, result)
	}
	t.failOn(result.err)
	claims := make([]claim, len(result.entries))
	for i, e := range result.entries {
		claims[i].Entry = e
		if e.Opinion != contacts.Blocked {
			claims[i].proof = proof
		}
	}
	return claims
}

// claims are in the order in which they count: the most specific first, and among equals a block.
func (t *trial) claims(fact method) []claim {
	if t.client.Login != "" {
		return t.claimsOf(t.loginMailbox(), t.address, nil)
	}
	if t.external {
		t.failOn(t.unknown)
		return nil
	}
	claims := t.claimsOf(t.address, t.envelope.Sender, func() mailauth.Outcome { return t.spf().Outcome })
	if fact == byContact && t.content.Message != nil {
		t.needWholeHeader()
		for _, author := range t.authors() {
			claims = append(claims, t.claimsOf(t.address, author, t.proveAuthor)...)
		}
	}
	slices.SortStableFunc(claims, func(a, b claim) int { return cmp.Compare(a.order(), b.order()) })
	return claims
}

// authors has more than one where a blocked sender hides behind others. Each costs
// lookups, so only the first and last few count: a mail program shows no others.
func (f *facts) authors() []address.Address {
	const few = 4
	return once(&f.allAuthors, func() []address.Address {
		all := f.header().Authors()
		if len(all) > 2*few {
			return slices.Delete(all, few, len(all)-few)
		}
		return all
	})
}

func (c claim) order() int {
	if c.proof == nil {
		return 2 * c.Rank
	}
	return 2*c.Rank + 1
}

// proveAuthor looks for an SPF or DKIM pass that is aligned with From. Without a
// DMARC record, only the very domain is.
func (f *facts) proveAuthor() mailauth.Outcome {
	if f.author().Local == "" {
		return mailauth.None.Because("there is no single author")
	}
	domain := f.author().Domain
	var outcomes []mailauth.Outcome
	if f.envelope.Sender.Domain == domain {
		outcomes = append(outcomes, f.spf().Outcome)
	}
	for _, s := range f.dkim() {
		if s.Domain == domain {
			outcomes = append(outcomes, s.Outcome)
		}
	}
	first := func(result mailauth.Result) int {
		return slices.IndexFunc(outcomes, func(o mailauth.Outcome) bool { return o.Result == result })
	}
	if first(mailauth.Pass) < 0 {
		outcomes = append(outcomes, f.dmarc().Outcome)
	}
	for _, result := range []mailauth.Result{mailauth.Pass, mailauth.TempError} {
		if i := first(result); i >= 0 {
			return outcomes[i]
		}
	}
	return mailauth.None.Because("no aligned pass")
}

// contact is the first claim that is proven. One whose proof a retry might bring is a doubt.
func (t *trial) contact(fact method) contacts.Entry {
	var proven contacts.Entry
	var hoped []contacts.Entry
	var doubt mailauth.Outcome
	for _, c := range t.claims(fact) {
		outcome := mailauth.Outcome{Result: mailauth.Pass}
		if c.proof != nil {
			outcome = c.proof()
		}
		if outcome.Result == mailauth.Pass {
			proven = c.Entry
			break
		}
		if outcome.Result == mailauth.TempError {
			hoped, doubt = append(hoped, c.Entry), outcome
		}
	}
	return suppose(t, fact, doubt, proven, hoped)
}

func (t *trial) whyContact(fact method) string {
	if e := t.contact(fact); e.Opinion != "" {
		return fmt.Sprintf("by the entry of %s for %s", e.Owner, e.Sender)
	}
	if claims := t.claims(fact); len(claims) > 0 {
		return fmt.Sprintf("%s is %s, but neither SPF nor DKIM proves that the mail is from there", claims[0].Sender, claims[0].Opinion)
	}
	return ""
}

// awaitsAuthor reports whether the From header could yet change the fact contact.
// Nothing outranks a mailbox's block of the very sender, so that is refused at RCPT.
func (t trial) awaitsAuthor() bool {
	if t.client.Login != "" || t.role.lacks.any(needHeader) {
		return false
	}
	claims := t.claims(bySenderContact)
	return len(claims) == 0 || claims[0].order() > 0
}

// learnContacts notes whom a login has written to, once the message is accepted.
func (t *Transaction) learnContacts() {
	book, sender := t.policy.services.Contacts, t.envelope.Sender
	if book.Remember == 0 || t.client.Login == "" || sender.IsNull() || t.outcome.Reply.Refuses() || t.isAutomatic() {
		return
	}
	var written []address.Address
	for _, v := range t.outcome.Verdicts {
		if v.Action == door.Accept || v.Action == door.Junk {
			written = append(written, v.Recipient)
		}
	}
	// An answer goes to the sender, which may be an alias of the login's mailbox.
	mailboxes, asked := []address.Address{t.loginMailbox()}, trial{facts: &t.facts}
	if owned, _ := asked.owns(sender.Folded()); owned && t.base(sender) != mailboxes[0] {
		mailboxes = append(mailboxes, sender)
	}
	for _, mailbox := range mailboxes {
		t.warn("contacts were not learned", book.Learn(t.ctx, t.now(), mailbox, written))
	}
}

// isAutomatic knows an automatic reply (RFC 3834 5), a receipt, and bulk mail. A
// holiday notice to a spammer must not make the spammer known.
func (f *facts) isAutomatic() bool {
	starts := func(name string, prefixes ...string) bool {
		value := strings.ToLower(f.headerText(name))
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(value, prefix) })
	}
	return f.headerText("Auto-Submitted") != "" && !starts("Auto-Submitted", "no") ||
		f.headerText("X-Autoreply") != "" || f.headerText("X-Autorespond") != "" ||
		starts("Precedence", "auto_reply", "bulk", "junk", "list") || starts("Content-Type", "multipart/report")
}
