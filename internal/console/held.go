package console

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/outbound/queue"
	"github.com/postern/postern/internal/policy/door"
)

var (
	errNoQueue = &problem{http.StatusNotFound, "Held mail is switched off", "The policy file's [console] section has no key queue."}
	// It is the same for another domain's message.
	errNotHeld = &problem{http.StatusNotFound, "That message is not held", "Someone may have released or deleted it already."}
	errShared  = &problem{http.StatusForbidden, "This message is not yours alone", "The mail server holds it as a whole, so only the site's postmaster can release or delete it."}
)

type heldPage struct {
	On       bool
	Fault    string
	Messages []heldMessage
	Paging   paging
}

// heldMessage is as much of a held message as the user may see.
type heldMessage struct {
	queue.Held
	Shared bool             // it has recipients in other domains too
	Record *history.Message // nil if the history has none
	Why    []history.Recipient
}

// heldQueue is a queue.Client.
type heldQueue interface {
	List(context.Context) ([]queue.Held, error)
	Release(ctx context.Context, queueID string) error
	Delete(ctx context.Context, queueID string) error
}

func queueAt(socket string) heldQueue { return queue.Client{Socket: socket} }

func (v *visit) hasQueue() bool   { return v.setup.Config.Console.Queue != "" }
func (v *visit) queue() heldQueue { return v.queueAt(string(v.setup.Config.Console.Queue)) }

// held goes by the recipients alone, since anyone can write any sender.
func (v *visit) held() ([]heldMessage, error) {
	all, err := v.queue().List(v.ctx)
	if err != nil {
		return nil, err
	}
	var visible []heldMessage
	for _, h := range all {
		recipients := len(h.Recipients)
		h.Recipients = slices.DeleteFunc(h.Recipients, func(r string) bool { return !v.ownsAddress(r) })
		m := heldMessage{Held: h, Shared: len(h.Recipients) < recipients}
		if m.Shared {
			m.Reason = "" // it may be another domain's rule
		}
		if len(m.Recipients) > 0 || v.user.SeesAll() {
			visible = append(visible, m)
		}
	}
	return visible, nil
}

func (v *visit) heldPage() error {
	page := heldPage{On: v.hasQueue()}
	if page.On {
		all, err := v.held()
		if err != nil {
			v.status, page.Fault = http.StatusServiceUnavailable, v.describe(err)
		}
		page.Messages, page.Paging = pageOf(all, v.field("page"), "/held?")
		v.explainHeld(page.Messages)
	}
	return v.render("held", "Held mail", page)
}

// explainHeld adds what the history knows. The page works without that, as it must when the history is down.
func (v *visit) explainHeld(messages []heldMessage) {
	if v.setup.History == nil {
		return
	}
	ctx, cancel := context.WithTimeout(v.ctx, 5*time.Second)
	defer cancel()
	for i := range messages {
		m := &messages[i]
		found, err := v.setup.History.Search(ctx, history.Query{Text: m.QueueID, Scope: v.scope(), Limit: 5})
		if err != nil {
			v.mistake = "The history cannot say why these are held. " + v.describe(err)
			return
		}
		// Queue ids are used again, but not while this message has its own: so it is the newest.
		at := slices.IndexFunc(found.Messages, func(record *history.Message) bool { return record.QueueID == m.QueueID })
		if at < 0 {
			continue
		}
		m.Record = found.Messages[at]
		m.Why = holders(m.Record)
	}
}

// holders gives a recipient for each rule that holds the message, and none who is only held with them.
func holders(m *history.Message) (found []history.Recipient) {
	for _, r := range m.Recipients {
		told := slices.ContainsFunc(found, func(other history.Recipient) bool { return other.Rule == r.Rule })
		if r.Action == door.Hold && !told && !strings.HasPrefix(r.Reason, door.HeldWithOthers) {
			found = append(found, r)
		}
	}
	return found
}

func (v *visit) release() error {
	return v.changeHeld("release", heldQueue.Release, "%s is released, and on its way.")
}

func (v *visit) deleteHeld() error {
	return v.changeHeld("delete", heldQueue.Delete, "%s is deleted.")
}

func (v *visit) changeHeld(did string, change func(heldQueue, context.Context, string) error, notice string) error {
	if !v.hasQueue() {
		return errNoQueue
	}
	all, err := v.held()
	if err != nil {
		return err
	}
	at := slices.IndexFunc(all, func(m heldMessage) bool { return m.QueueID == v.field("id") })
	if at < 0 {
		return errNotHeld
	}
	m := all[at]
	if m.Shared {
		return errShared
	}
	err = change(v.queue(), v.ctx, m.QueueID)
	if errors.Is(err, queue.ErrNotHeld) {
		return errNotHeld
	}
	if err != nil {
		return err
	}
	v.record(did, "queue_id", m.QueueID, "sender", m.Sender, "recipients", m.Recipients)
	return v.done("/held", notice, "The message "+m.QueueID)
}
