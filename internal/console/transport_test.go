package console

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

func TestOnlyANamedProxyIsBelieved(t *testing.T) {
	proxies := policytest.Load(t, "console.reverse_proxy = ['192.0.2.1', '192.0.2.2']").ConsoleProxies
	for _, c := range []struct{ peer, forwarded, scheme, want string }{
		{"127.0.0.1:1", "203.0.113.9", "https", "{127.0.0.1 false false}"},
		{"@", "203.0.113.9", "", "{127.0.0.1 false false}"},
		{"198.51.100.1:1", "127.0.0.1", "https", "{198.51.100.1 false true}"},
		{"192.0.2.1:1", "203.0.113.9", "", "{203.0.113.9 true false}"},
		{"192.0.2.1:1", "203.0.113.9", "http", "{203.0.113.9 false false}"},
		{"[::ffff:192.0.2.1]:1", "127.0.0.1, 2001:db8::1 , 192.0.2.2", "https", "{2001:db8::1 true false}"},
		{"192.0.2.1:1", "203.0.113.9, unknown", "", "{192.0.2.1 true false}"},
		{"192.0.2.1:1", "", "", "{192.0.2.1 false false}"},
	} {
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.RemoteAddr = c.peer
		r.Header.Set("X-Forwarded-Proto", c.scheme)
		if c.forwarded != "" {
			r.Header.Set("X-Forwarded-For", c.forwarded)
		}
		client := clientOf(r, proxies)
		if got := fmt.Sprintf("{%s %v %v}", client.ip, client.https, client.exposed); got != c.want {
			t.Errorf("%+v gave %s", c, got)
		}
	}
}

func TestAnotherHostGetsNoPageInTheClear(t *testing.T) {
	s := bareSite(t, "console = { reverse_proxy = '192.0.2.1', allow = '192.0.2.0/24' }")
	s.stranger("192.0.2.9").get("/login").expect(http.StatusForbidden, errExposed.Title)
	s.stranger("192.0.2.1").get("/login").expect(http.StatusOK)
}

func TestARenewedCertificateIsPickedUp(t *testing.T) {
	ca, dir := testca.New(t), t.TempDir()
	certFile, keyFile := ca.Issue("old.example.org").Write(t, dir, "console")
	s := bareSite(t, fmt.Sprintf("console = { cert_file = %q, key_file = %q }", certFile, keyFile))
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- s.serve(ctx, l) }()

	cookieFrom := func(name string) string {
		client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: ca.Pool(), ServerName: name}}}
		response, err := client.Get("https://" + l.Addr().String() + "/login")
		if err != nil {
			return ""
		}
		_ = response.Body.Close()
		return response.Header.Get("Set-Cookie")
	}
	if cookie := cookieFrom("old.example.org"); !strings.HasPrefix(cookie, "__Host-postern=") || !strings.Contains(cookie, "; Secure") {
		t.Errorf("the cookie is %q", cookie)
	}

	newCert, newKey := ca.Issue("new.example.org").Write(t, dir, "renewed")
	must(0, os.Rename(newCert, certFile))
	proctest.WaitFor(t, "a warning of the key that does not fit", func() bool {
		if cookieFrom("old.example.org") == "" {
			t.Fatal("half a renewal has stopped the console")
		}
		return strings.Contains(s.log.String(), "certificate cannot be read")
	})
	must(0, os.Rename(newKey, keyFile))
	proctest.WaitFor(t, "the new certificate", func() bool { return cookieFrom("new.example.org") != "" })

	stop()
	if err := <-ended; err != nil {
		t.Error(err)
	}
}
