package acl

import (
	"context"
	"time"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/state/locks"
)

// facts is what is known of one message. What costs anything is computed when a
// rule first reads it, and kept.
type facts struct {
	policy   *Policy
	envelope *door.Envelope
	role     role
	standing
	recipients []*recipient // those accepted, in order
	content    door.Content

	// The question that is being answered.
	stage door.Stage
	ctx   context.Context
	ends  time.Time

	auth            authResults
	time            *time.Time
	from            *address.Address
	fromName        *string
	allAuthors      *[]address.Address
	headers         map[string]string
	scanned         *partsResult
	checks          map[checkKey]*checkResult
	checkHeaders    set[message.Field] // what the checks that rules have read want added
	lookups         map[lookupKey]lookupResult
	contacts        map[contactKey]contactResult
	followed        map[address.Address]followed
	contactsErr     error
	loginLock       *loginLock
	ownLock         *locks.Lock
	openConnections *int
	answers         map[question]answer
}

// The time that each stage may take. Postfix waits 30 s for a milter's answer
// to a command, 300 s for its answer to a message, and 100 s for policyd.
const (
	rcptTime          = 20 * time.Second
	milterMessageTime = 240 * time.Second
	policyMessageTime = 50 * time.Second
	// dnsTime is for each of SPF, DKIM, DMARC and ARC.
	dnsTime = 15 * time.Second
	// wholeStage is for a call that has a time limit of its own.
	wholeStage = milterMessageTime
)

func (f *facts) enter(ctx context.Context, stage door.Stage, limit time.Duration) {
	f.ctx, f.stage, f.ends = ctx, stage, time.Now().Add(limit)
}

// within bounds one call to the outside, by limit and by what is left of the stage.
func (f *facts) within(limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(f.ctx, min(limit, time.Until(f.ends)))
}

// forStore is for a call of the state store, which bounds its own time. It only has to
// fail at once if the stage is over.
func (f *facts) forStore() context.Context {
	if time.Now().Before(f.ends) {
		return f.ctx
	}
	late, cancel := f.within(0)
	cancel()
	return late
}

func (f *facts) now() time.Time { return f.policy.services.Now() }

func (f *facts) warn(what string, err error) {
	if err != nil && f.policy.services.Warn != nil {
		f.policy.services.Warn(what, err)
	}
}

func (f *facts) locate(a address.Address) place { return f.policy.gate.locate(f.ctx, a) }

// base is an address without its tag, in its one spelling.
func (f *facts) base(a address.Address) address.Address {
	return a.Untagged(f.policy.config.RecipientDelimiter).Folded()
}

// clientIsHidden reports whether only the message can tell who the client is.
func (f *facts) clientIsHidden() bool { return f.stage == door.AtRcpt && f.relay != nil }

func (f *facts) header() message.Header {
	if f.content.Message == nil {
		return nil
	}
	return f.content.Message.Header
}

// headerText is the first field of that name, decoded.
func (f *facts) headerText(name string) string {
	text, known := f.headers[name]
	if !known {
		text = f.header().Get(name)
		remember(&f.headers, name, text)
	}
	return text
}

// author is the From address. It has no name, or is null, unless there is exactly one.
func (f *facts) author() address.Address { return once(&f.from, f.header().SoleAuthor) }

// hasBody is false for a door that sees none, and for a message too large to keep.
func (f *facts) hasBody() bool {
	m := f.content.Message
	return m != nil && m.Body != nil && (f.role.local() || f.content.Size <= int64(f.policy.config.Message.MaxSize))
}

// lookupKey is a table, or a setting, and what it is asked for.
type lookupKey struct{ in, key string }

type lookupResult struct {
	table.Row
	err error
}

// lookUp asks once a message, so that all of its rules see the same answer.
func (t *trial) lookUp(key lookupKey, ask func() (table.Row, error)) table.Row {
	result, known := t.lookups[key]
	if !known {
		result.Row, result.err = ask()
		remember(&t.lookups, key, result)
	}
	t.failOn(result.err)
	return result.Row
}

// connections counts the client's open sessions.
func (f *facts) connections() (int, error) {
	if !f.client.IP.IsValid() {
		return 0, nil
	}
	if f.openConnections == nil {
		ctx, cancel := f.within(wholeStage)
		defer cancel()
		count, err := f.policy.services.Connections.Count(ctx, f.now(), f.client.IP)
		if err != nil {
			return 0, err
		}
		f.openConnections = &count
	}
	return *f.openConnections, nil
}
