package checks

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/testkit/proctest"
)

func startService(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestHTTPFactsAndResult(t *testing.T) {
	requests := make(chan []byte, 1)
	addr := startService(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		requests <- body
		if user, password, _ := r.BasicAuth(); user+password+r.Header.Get("X-Key") != "abc" || r.ContentLength != int64(len(body)) {
			t.Errorf("the request's header is %v", r.Header)
		}
		_, _ = io.WriteString(w, `{"hit":true,"score":2.5,"text":"t","symbols":["S"],"action":"a","header":[{"name":"X-A","value":"b"}],"more":1}`)
	})
	ask := func(needs string, mail *check.Mail) []byte {
		t.Helper()
		c := configure(t, Deps{}, at("http", "a:b@"+addr)+"request_headers = { X-Key = 'c' }\nneeds = '"+needs+"'")
		expect(t, c, mail, check.Result{Hit: true, Score: 2.5, Text: "t", Symbols: []string{"S"}, Action: "a", Header: []check.Field{{Name: "X-A", Value: " b"}}})
		return <-requests
	}

	const want = `{"id":"m1","client":{"ip":"203.0.113.9","name":"out.example.org","helo":"helo.example.org","login":"","tls":false},` +
		`"hostname":"mx.example.net","relayed":false,"sender":"ann@example.org","recipient":"bob@example.net",` +
		`"recipients":["bob@example.net","eve@example.net"],"queue_id":"4F2A","size":132,"from_domain":"","header":[]}`
	if got := ask("recipient", newMail("")); string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if got := string(ask("header", newMail(""))); !strings.Contains(got, `{"name":"Subject","value":"café`) || strings.Contains(got, `"message"`) {
		t.Errorf("got %s", got)
	}
	for _, body := range []string{"", "\xff", "ab", filler(1 << 20)} {
		var facts struct{ Message []byte }
		message, _ := io.ReadAll(newMail(body).Open())
		if err := json.Unmarshal(ask("body", newMail(body)), &facts); err != nil || string(facts.Message) != string(message) {
			t.Errorf("a body of %d bytes did not arrive whole: %v", len(body), err)
		}
	}
}

func TestHTTPBadAnswers(t *testing.T) {
	for want, answer := range map[string]struct {
		status int
		body   string
	}{
		`no "hit"`:          {http.StatusOK, `{"error":"oops"}`},
		"cannot understand": {http.StatusOK, `{"hit":"yes"}`},
		"too long":          {http.StatusOK, strings.Repeat(" ", 2*maxAnswer)},
		"status 500":        {http.StatusInternalServerError, `{"hit":false}`},
		"status 307":        {http.StatusTemporaryRedirect, ""},
	} {
		addr := startService(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(answer.status)
			_, _ = io.WriteString(w, answer.body)
		})
		expectError(t, configure(t, Deps{}, at("http", addr)), newMail(""), want)
	}
}

func TestHTTPServiceWithASizeLimit(t *testing.T) {
	addr := serve(t, func(conn *net.TCPConn) {
		_, _ = conn.Read(make([]byte, 1))
		_, _ = io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
	})
	if got := run(t, configure(t, Deps{}, at("http", addr)+"needs = 'body'"), newMail(filler(8<<20))); !got.Oversize {
		t.Errorf("got %+v", got)
	}
}

func TestHTTPExample(t *testing.T) {
	t.Parallel()
	const path = "../../examples/http-check/check.py"
	addr := proctest.FreeAddr(t)
	service := proctest.Start(t, proctest.Find(t, "python3", "python3"), path, strings.TrimPrefix(addr, "127.0.0.1:"))
	service.WaitListening("tcp", addr)
	c := configure(t, Deps{}, at("http", addr)+"needs = 'header'")

	expect(t, c, newMail(""), check.Result{})
	expect(t, c, newMail("", check.Field{Name: "reply-to", Value: " Ann <ann@Other.example>"}),
		check.Result{Hit: true, Text: "replies go to other.example"})
	expectKilledInMidAnswer(t, "http", addr, newMail(""), `"hit": false`, service.Kill)
}
