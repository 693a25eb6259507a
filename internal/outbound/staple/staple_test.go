package staple

import (
	"encoding/pem"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

// faults gives each kind of answer's error, or "" for a sound one.
var faults = map[testca.Answer]string{
	testca.Good:            "",
	testca.Delegated:       "",
	testca.EnclosesIssuer:  "",
	testca.Undated:         "",
	testca.Revoked:         "the certificate was revoked on",
	testca.Unknown:         "does not know the certificate",
	testca.Expired:         "the OCSP answer expired on",
	testca.Future:          "is not valid before",
	testca.OldUndated:      "the OCSP answer expired on",
	testca.OtherSerial:     "no response matching",
	testca.OtherIssuer:     "about another issuer's certificate",
	testca.Forged:          "neither the issuer nor its delegate",
	testca.SelfSigned:      "not entitled to sign",
	testca.ExpiredDelegate: "signer is valid only from",
	testca.ForeignDelegate: "neither the issuer nor its delegate",
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want %q", err, want)
	}
}

func TestFetchReplacesTheFileOnlyWithASoundAnswer(t *testing.T) {
	ca := testca.New(t).Intermediate()
	ca.StartResponder()
	for kind, fault := range faults {
		t.Run(string(kind), func(t *testing.T) {
			cert := ca.Issue("mx.example.org")
			ca.SetAnswer(cert, kind)
			certFile, _ := cert.Write(t, t.TempDir(), "mx")
			out := oldStaple(t)
			var said strings.Builder
			wantError(t, Fetch(t.Context(), time.Now(), Request{CertFile: certFile, OutFile: out}, &said), fault)
			if fault != "" {
				wantUntouched(t, out)
				return
			}
			der, _ := os.ReadFile(out)
			_, err := Check(time.Now(), der, cert.X509, ca.X509)
			wantError(t, err, "")
			if info, _ := os.Stat(out); info.Mode().Perm() != 0o644 || !strings.HasPrefix(said.String(), out+": good until 2") {
				t.Errorf("mode %v, output %q", info.Mode(), said.String())
			}
		})
	}
}

func oldStaple(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "staple.der")
	wantError(t, os.WriteFile(path, []byte("old"), 0o600), "")
	return path
}

func wantUntouched(t *testing.T, path string) {
	t.Helper()
	data, _ := os.ReadFile(path)
	if files, _ := os.ReadDir(filepath.Dir(path)); string(data) != "old" || len(files) != 1 {
		t.Errorf("the file holds %q, and its folder %d files", data, len(files))
	}
}

func TestFetchNamesWhatIsWrong(t *testing.T) {
	ca, dir := testca.New(t), t.TempDir()
	cert := ca.Issue("mx.example.org")
	chain, key := cert.Write(t, dir, "mx")
	alone := filepath.Join(dir, "alone.crt")
	wantError(t, os.WriteFile(alone, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.X509.Raw}), 0o600), "")
	answering := func(status int, body []byte) string {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			_, _ = w.Write(body)
		}))
		t.Cleanup(server.Close)
		return server.URL
	}
	for want, request := range map[string]Request{
		"names no OCSP responder":  {CertFile: chain},
		"holds no PEM certificate": {CertFile: key},
		"no such file":             {CertFile: filepath.Join(dir, "missing")},
		`issuer, "CN=Test root"`:   {CertFile: alone},
		"ca.crt does not hold":     {CertFile: chain, IssuerFile: testca.New(t).File()},
		"HTTP status 503":          {CertFile: alone, IssuerFile: ca.File(), URL: answering(503, nil)},
		"the answer is empty":      {CertFile: chain, URL: answering(200, nil)},
		"is unusable":              {CertFile: chain, URL: answering(200, []byte("<html>"))},
		"longer than 65536":        {CertFile: chain, URL: answering(200, make([]byte, maxAnswer+1))},
	} {
		request.OutFile = oldStaple(t)
		wantError(t, Fetch(t.Context(), time.Now(), request, io.Discard), want)
		wantUntouched(t, request.OutFile)
	}
}

// OpenSSL's responder signs with the issuer's key and encloses its certificate.
func TestCheckTakesOpenSSLsAnswer(t *testing.T) {
	ca, dir := testca.New(t).Intermediate(), t.TempDir()
	cert := ca.Issue("mx.example.org")
	caFile, caKey := ca.Write(t, dir, "ca")
	certFile, _ := cert.Write(t, dir, "mx")
	serial := strings.ToUpper(cert.X509.SerialNumber.Text(16))
	index := "V\t491231235959Z\t\t" + strings.Repeat("0", len(serial)%2) + serial + "\tunknown\t/CN=mx\n"
	wantError(t, os.WriteFile(filepath.Join(dir, "index"), []byte(index), 0o600), "")
	cmd := exec.Command(proctest.Find(t, "openssl", "openssl"), "ocsp", "-index", "index", "-CA", caFile, "-rsigner", caFile, "-rkey", caKey,
		"-issuer", caFile, "-cert", certFile, "-ndays", "1", "-noverify", "-respout", "answer")
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("openssl: %v\n%s", err, out)
	}
	der, _ := os.ReadFile(filepath.Join(dir, "answer"))
	_, err := Check(time.Now(), der, cert.X509, ca.X509)
	wantError(t, err, "")
}

func FuzzCheck(f *testing.F) {
	ca := testca.New(f)
	cert := ca.Issue("mx.example.org")
	f.Add(ca.Staple(cert, testca.Revoked))
	f.Add(ca.Staple(cert, testca.SelfSigned))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, der []byte) {
		if _, err := Check(time.Now(), der, cert.X509, ca.X509); err == nil {
			t.Errorf("took %x, though the CA signed no good answer", der)
		}
	})
}
