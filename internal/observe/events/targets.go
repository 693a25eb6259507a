package events

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/outbound/backlog"
	"github.com/postern/postern/internal/state/redisconn"
)

// target takes a batch of events, each one JSON object.
type target interface {
	send(ctx context.Context, events [][]byte) error
}

type file string

func (f file) send(_ context.Context, events [][]byte) error {
	return backlog.AppendFile(string(f), append(bytes.Join(events, []byte("\n")), '\n'))
}

type stream struct {
	client *redisconn.Client
	key    string
	max    int64
}

func (s stream) send(ctx context.Context, events [][]byte) error {
	return s.client.Do(ctx, func(ctx context.Context, r *redis.Client) error {
		batch := r.TxPipeline()
		for _, event := range events {
			batch.XAdd(ctx, &redis.XAddArgs{Stream: s.key, MaxLen: s.max, Approx: true, Values: []any{"event", event}})
		}
		_, err := batch.Exec(ctx)
		return err
	})
}

const webhookTimeout = 10 * time.Second

// webhook uses a bare Transport, which follows no redirect, takes no proxy from
// the environment, and leaves the URL out of its errors.
type webhook struct {
	url       *url.URL
	transport *http.Transport
}

func newWebhook(u *url.URL) webhook {
	// Idle connections must end by themselves: a reload drops the webhook unclosed.
	return webhook{u, &http.Transport{IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 64 << 10}}
}

// send names only the host, since any other part of the URL may be a secret.
func (w webhook) send(ctx context.Context, events [][]byte) error {
	status, err := w.post(ctx, slices.Concat([]byte("["), bytes.Join(events, []byte(",\n")), []byte("]\n")))
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", w.url.Host, err)
	case status/100 == 2:
		return nil
	case status == http.StatusBadRequest, status == http.StatusRequestEntityTooLarge, status == http.StatusUnprocessableEntity:
		// It is these events that are refused, and they must not block the next.
		return fmt.Errorf("%s: status %d: %w", w.url.Host, status, backlog.ErrHopeless)
	default:
		return fmt.Errorf("%s: status %d", w.url.Host, status)
	}
}

func (w webhook) post(ctx context.Context, body []byte) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, webhookTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "", bytes.NewReader(body))
	if err != nil {
		return 0, err
	}
	request.URL = w.url
	request.Header.Set("Content-Type", "application/json")
	if user := w.url.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	response, err := w.transport.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // so that the connection can be used again
	_ = response.Body.Close()
	return response.StatusCode, nil
}
