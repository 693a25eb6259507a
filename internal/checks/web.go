package checks

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
)

var errNoResponse = errors.New("no response")

// webService is a URL that takes a POST and answers in JSON.
type webService struct {
	url       *url.URL
	transport *http.Transport
}

func parseWebService(text string, where tomlfile.Where, p *tomlfile.Problems) webService {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		// The text is not repeated, since it may hold a password.
		p.Addf(where.At("url"), `this check needs a url such as "http://HOST:PORT"`)
		u = new(url.URL)
	}
	// No proxy is taken from the environment. Idle connections must end by
	// themselves, because a reload drops the check without closing it.
	return webService{u, &http.Transport{
		DialContext:            dialListening,
		MaxIdleConnsPerHost:    32,
		IdleConnTimeout:        30 * time.Second,
		TLSHandshakeTimeout:    10 * time.Second,
		MaxResponseHeaderBytes: maxAnswer,
	}}
}

// listening is a connection whose failure shows only in reading. A server that
// finds a message too large says so and hangs up while we are still writing,
// and net/http would report the failed write rather than that answer.
type listening struct{ net.Conn }

func (c listening) Write(b []byte) (int, error) {
	_, _ = c.Conn.Write(b)
	return len(b), nil
}

func dialListening(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return listening{conn}, nil
}

// post sends size bytes from open and decodes the answer. It follows no
// redirect, so that mail goes only where the operator said.
func (w webService) post(ctx context.Context, header http.Header, size int64, open func() io.ReadCloser, answer any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url.String(), nil)
	if err != nil {
		return err
	}
	request.Header, request.ContentLength, request.Body = header, size, open()
	// These let net/http try again when the server has just closed an idle
	// connection. A header without a value is not sent.
	request.GetBody = func() (io.ReadCloser, error) { return open(), nil }
	request.Header["Idempotency-Key"] = nil
	if user := w.url.User; user != nil {
		password, _ := user.Password()
		request.SetBasicAuth(user.Username(), password)
	}
	if err := w.exchange(request, answer); err != nil {
		return fmt.Errorf("%s: %w", w.url.Host, err)
	}
	return nil
}

func (w webService) exchange(request *http.Request, answer any) error {
	response, err := w.transport.RoundTrip(request)
	if err != nil {
		return fmt.Errorf("%w: %w", errNoResponse, err)
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case response.StatusCode == http.StatusRequestEntityTooLarge, response.StatusCode == http.StatusRequestHeaderFieldsTooLarge:
		return configured.ErrOversize
	case err != nil:
		return err
	case len(body) > maxAnswer:
		return errLongAnswer
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("status %d: %.200q", response.StatusCode, body)
	}
	if err := json.Unmarshal(body, answer); err != nil {
		return fmt.Errorf("%w: %w", nonsense(string(body)), err)
	}
	return nil
}
