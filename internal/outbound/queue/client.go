// Package queue lists, releases and deletes the mail that Postfix, Exim or sendmail holds.
//
// The MTAs let only root do that, and the daemon can gain no privileges. So a [Helper] runs
// as root behind a unix socket, and the daemon's [Client] asks it. A connection carries one
// request, which is the line "list", "release ID" or "delete ID", and one answer in JSON.
package queue

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strings"
	"syscall"
	"time"

	"github.com/postern/postern/internal/task"
)

// Held is a message that is on hold in Postfix, frozen in Exim or quarantined in sendmail.
// Addresses are spelt as in the decision log, and every text is one line of valid UTF-8.
type Held struct {
	QueueID    string    `json:"queue_id"`
	Arrived    time.Time `json:"arrived"`
	Size       int64     `json:"size"`       // Exim gives it only roughly
	Sender     string    `json:"sender"`     // empty for the null sender
	Recipients []string  `json:"recipients"` // those who have not had it yet
	// Reason is often empty, since only sendmail keeps why it holds a message.
	Reason string `json:"reason,omitempty"`
}

// ErrNotHeld says that no held message has that id, perhaps because someone else was quicker.
var ErrNotHeld = errors.New("no such message is held")

type answer struct {
	Held    []Held `json:"held,omitempty"`
	NotHeld bool   `json:"not_held,omitempty"`
	Error   string `json:"error,omitempty"`
}

// Client asks the helper that listens at Socket.
type Client struct{ Socket string }

// List returns the held messages, newest first.
func (c Client) List(ctx context.Context) ([]Held, error) { return c.ask(ctx, "list") }

// Release lets a held message go, and has the MTA try to deliver it now. It does not wait
// for that delivery.
func (c Client) Release(ctx context.Context, queueID string) error {
	return c.change(ctx, "release", queueID)
}

// Delete removes a held message. Its sender is not told.
func (c Client) Delete(ctx context.Context, queueID string) error {
	return c.change(ctx, "delete", queueID)
}

func (c Client) change(ctx context.Context, verb, id string) error {
	if !wellFormed(id) {
		return ErrNotHeld
	}
	_, err := c.ask(ctx, verb+" "+id)
	return err
}

// wellFormed is true of every MTA's ids, and of no option, path or word such as Postfix's ALL.
func wellFormed(id string) bool {
	foreign := func(r rune) bool {
		return r != '-' && (r < '0' || r > '9') && (r < 'A' || r > 'Z') && (r < 'a' || r > 'z')
	}
	return len(id) >= 6 && len(id) <= 32 && id[0] != '-' && !strings.ContainsFunc(id, foreign)
}

func (c Client) ask(ctx context.Context, request string) ([]Held, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout+lineTimeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf(`no queue helper listens at %s; start it with "systemctl enable --now postern-queue.socket"`, c.Socket)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("the queue helper's socket %s must belong to Postern's user", c.Socket)
	case err != nil:
		return nil, fmt.Errorf("the queue helper: %w", err)
	}
	context.AfterFunc(ctx, task.Closing(conn))

	var a answer
	_, err = fmt.Fprintln(conn, request)
	if err == nil {
		err = json.NewDecoder(conn).Decode(&a)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, fmt.Errorf("the queue helper gave no answer: %w", ctx.Err())
	case err != nil:
		return nil, fmt.Errorf("the queue helper gave no answer; its log may say why: %w", err)
	case a.NotHeld:
		return nil, ErrNotHeld
	case a.Error != "":
		return nil, errors.New(a.Error)
	}
	return a.Held, nil
}
