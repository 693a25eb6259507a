package queue

import (
	"context"
	"encoding/json"
	"time"
)

type postfix struct{ super, queue command }

func (p postfix) list(ctx context.Context) (held []Held, err error) {
	err = p.queue.eachLine(ctx, func(line string) error {
		message, isHeld, err := parsePostfix(line)
		if isHeld {
			held = append(held, message)
		}
		return err
	}, "-j")
	return held, err
}

// parsePostfix reads a line of "postqueue -j".
func parsePostfix(line string) (m Held, held bool, err error) {
	var entry struct {
		Queue      string `json:"queue_name"`
		ID         string `json:"queue_id"`
		Arrived    int64  `json:"arrival_time"`
		Size       int64  `json:"message_size"`
		Sender     string
		Recipients []struct{ Address string }
	}
	err = json.Unmarshal([]byte(line), &entry)
	if err != nil || entry.Queue != "hold" || !wellFormed(entry.ID) {
		return Held{}, false, err
	}
	m = Held{QueueID: entry.ID, Arrived: time.Unix(entry.Arrived, 0), Size: entry.Size}
	if entry.Sender != "MAILER-DAEMON" {
		m.Sender = spell(entry.Sender)
	}
	for _, recipient := range entry.Recipients {
		m.Recipients = append(m.Recipients, spell(recipient.Address))
	}
	return m, true, nil
}

// release only moves the message to the deferred queue.
func (p postfix) release(ctx context.Context, id string) error {
	return p.super.run(ctx, "-H", id, "hold")
}

func (p postfix) deliver(ctx context.Context, id string) error { return p.queue.run(ctx, "-i", id) }

func (p postfix) remove(ctx context.Context, id string) error {
	return p.super.run(ctx, "-d", id, "hold")
}
