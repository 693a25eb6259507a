// Package contacts keeps what each mailbox or domain thinks of other people: those
// whom it blocks or allows, and those whom it has written to.
//
// Each owner has a space of its own in the store. An entry that was set by hand is
// one key there. The learned ones are spread by hash over a fixed number of keys,
// each of which drops its oldest, so that a mailbox has a bound and a lookup is one read.
package contacts

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
)

// Opinion is what an owner thinks of a sender. Its text is stored.
type Opinion string

// The opinions.
const (
	Blocked Opinion = "blocked"
	Allowed Opinion = "allowed"
	Known   Opinion = "known" // the owner has written to it
)

const (
	setPrefix     = "set:"
	learnedPrefix = "learned:"
	// These two are part of the stored format.
	buckets    = 64
	bucketSize = 80
)

// Entry is one opinion. Its owner and sender are each an address or a domain, as
// Book spells them.
type Entry struct {
	Owner, Sender string
	Opinion       Opinion
	Expires       time.Time // of a learned one
	// Rank orders the entries that Find gives, the most specific first.
	Rank int
}

// Book is safe for concurrent use.
type Book struct {
	Values     state.Values
	Delimiters string        // the characters that begin a tag
	Remember   time.Duration // how long a learned entry lasts; 0 learns none
}

func space(owner string) string { return "contacts:" + owner }

func bucketOf(sender string) string {
	h := fnv.New32a()
	_, _ = h.Write([]byte(sender)) // never fails
	return fmt.Sprint(learnedPrefix, h.Sum32()%buckets)
}

func (b Book) base(a address.Address) string { return a.Untagged(b.Delimiters).Folded().String() }

// Sender spells an address or a domain that a person has typed.
func (b Book) Sender(text string) (string, error) {
	if name := strings.TrimPrefix(text, "@"); address.ValidDomain(address.Domain(name)) && strings.Contains(name, ".") {
		return address.Domain(name), nil
	}
	if a := address.Parse(text); a.Valid() && a.Domain != "" {
		return a.Folded().String(), nil
	}
	return "", fmt.Errorf("%q is neither an address nor a domain", text)
}

// Owner is Sender for a mailbox, all of whose tags share its entries.
func (b Book) Owner(text string) (string, error) {
	owner, err := b.Sender(text)
	if strings.Contains(owner, "@") {
		owner = b.base(address.ParseUnquoted(owner))
	}
	return owner, err
}

// Find returns the entries of a mailbox, and of its domain, that are about other.
// What was learned ranks last, so that an answer to a blocked sender unblocks no one.
func (b Book) Find(ctx context.Context, now time.Time, mailbox, other address.Address) ([]Entry, error) {
	ctx, cancel := context.WithTimeout(ctx, state.Timeout)
	defer cancel()
	owners := []string{b.base(mailbox), mailbox.Domain}
	senders := []string{other.Folded().String(), b.base(other), other.Domain}
	var found []Entry
	for rank := range len(owners) * len(senders) {
		owner, n := owners[rank/len(senders)], rank%len(senders)
		if n == 1 && senders[1] == senders[0] { // it has no tag
			continue
		}
		opinion, exists, err := b.Values.Get(ctx, now, space(owner), setPrefix+senders[n])
		if err != nil {
			return nil, err
		}
		if exists {
			found = append(found, Entry{Owner: owner, Sender: senders[n], Opinion: Opinion(opinion), Rank: rank})
		}
	}
	if b.Remember == 0 {
		return found, nil
	}
	stored, _, err := b.Values.Get(ctx, now, space(owners[0]), bucketOf(senders[1]))
	learned, _ := record.ParseRecent("", string(stored), now.UnixMilli()) // Learn replaces a damaged one
	if learned.Index(senders[1]) >= 0 {
		found = append(found, Entry{Owner: owners[0], Sender: senders[1], Opinion: Known, Rank: len(owners) * len(senders)})
	}
	return found, err
}

// Learn notes that a mailbox has written to these addresses.
func (b Book) Learn(ctx context.Context, now time.Time, mailbox address.Address, recipients []address.Address) error {
	ctx, cancel := context.WithTimeout(ctx, state.Timeout)
	defer cancel()
	byBucket := map[string][]string{}
	for _, a := range recipients {
		if text := b.base(a); a.Valid() && record.Shorten(text) == text {
			byBucket[bucketOf(text)] = append(byBucket[bucketOf(text)], text)
		}
	}
	for bucket, texts := range byBucket {
		err := b.change(ctx, now, b.base(mailbox), bucket, func(learned record.Recent) record.Recent {
			for _, text := range texts {
				learned = learned.Touch(text, now.UnixMilli(), b.Remember.Milliseconds(), bucketSize)
			}
			return learned
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b Book) change(ctx context.Context, now time.Time, owner, bucket string, change func(record.Recent) record.Recent) error {
	return b.Values.Update(ctx, now, space(owner), bucket, func(old string) (string, time.Duration, error) {
		learned, _ := record.ParseRecent("", old, now.UnixMilli())
		learned = change(learned)
		return learned.String(), time.UnixMilli(learned.Expires()).Sub(now), nil
	})
}

// Set blocks or allows a sender.
func (b Book) Set(ctx context.Context, now time.Time, e Entry) error {
	return b.Values.Put(ctx, now, space(e.Owner), setPrefix+e.Sender, []byte(e.Opinion), state.Forever)
}

// Forget removes what an owner thinks of one sender, whether it was set or learned.
func (b Book) Forget(ctx context.Context, now time.Time, owner, sender string) error {
	return errors.Join(
		b.Values.Delete(ctx, now, space(owner), setPrefix+sender),
		b.change(ctx, now, owner, bucketOf(sender), func(learned record.Recent) record.Recent {
			return slices.DeleteFunc(learned, func(m record.Member) bool { return m.Text == sender })
		}),
	)
}

// Erase removes all of an owner's entries.
func (b Book) Erase(ctx context.Context, now time.Time, owner string) error {
	keys, err := b.Values.Keys(ctx, now, space(owner))
	for _, key := range keys {
		if err := b.Values.Delete(ctx, now, space(owner), key); err != nil {
			return err
		}
	}
	return err
}

// Of lists an owner's entries, by opinion and then by sender.
func (b Book) Of(ctx context.Context, now time.Time, owner string) ([]Entry, error) {
	items, err := b.Values.List(ctx, now, space(owner))
	var entries []Entry
	for _, item := range items {
		if sender, isSet := strings.CutPrefix(item.Key, setPrefix); isSet {
			entries = append(entries, Entry{Owner: owner, Sender: sender, Opinion: Opinion(item.Value)})
			continue
		}
		learned, _ := record.ParseRecent("", string(item.Value), now.UnixMilli())
		for _, m := range learned {
			entries = append(entries, Entry{Owner: owner, Sender: m.Text, Opinion: Known, Expires: time.UnixMilli(m.Expires)})
		}
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(a.Opinion, b.Opinion), cmp.Compare(a.Sender, b.Sender))
	})
	return entries, err
}
