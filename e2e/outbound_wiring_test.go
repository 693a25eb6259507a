package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// From 3.10, Postfix would let this header lift the map's mode (RFC 8689 §3).
func TestTLSRequiredNoDoesNotLiftTheMap(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("no-tls", "require-tls", w.smtpSink("plain"))
	mx := w.Postfix(lab.PostfixConfig{Postern: w.start(mapSection), Wiring: []string{"tls-policy.cf"}})
	lab.Dial(t, "127.0.0.1", mx.Addr).Send(lab.Message("secret", "TLS-Required: no"), "ann@example.org", "a@no-tls.example").Expect("250")
	mx.WaitLog(t, " status=")
	if log := mx.Log(); !strings.Contains(log, "status=deferred (TLS is required") {
		t.Error("the message did not wait for TLS")
	}
}

// relayd lets only 127.0.0.1 in, as it would refuse a host's public address.
func TestHopToRelaydDoesNotUseTheOutsideAddress(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("plain", "", w.smtpSink("plain"))
	mx := w.Postfix(lab.PostfixConfig{
		Postern: w.start(relaydSection + `allow = ["127.0.0.1"]` + "\n"), Wiring: []string{"relayd.cf", "master-relayd.cf"},
		Settings: "smtp_bind_address = " + lab.NewIP() + "\n",
	})
	expectOutcomes(t, mx, map[string]string{"plain": "status=sent"})
}
