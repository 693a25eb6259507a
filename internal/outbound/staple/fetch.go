package staple

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/crypto/ocsp"
)

const (
	fetchTimeout = 30 * time.Second
	maxAnswer    = 64 << 10
)

// Request says which certificate to fetch a staple for, and where to put it.
type Request struct {
	CertFile   string // PEM: the certificate, and usually its chain; a key in it is passed over
	IssuerFile string // PEM: needed only when CertFile does not hold the issuer
	URL        string // a responder to ask in place of those that the certificate names
	OutFile    string // the DER file that the MTA serves
}

// Fetch gets a staple, checks it and puts it in place of r.OutFile in one step,
// then tells w until when it is good. On any error the old file is untouched.
func Fetch(ctx context.Context, now time.Time, r Request, w io.Writer) error {
	leaf, issuer, err := r.certificates()
	if err != nil {
		return err
	}
	urls := leaf.OCSPServer
	if r.URL != "" {
		urls = []string{r.URL}
	}
	if len(urls) == 0 {
		return fmt.Errorf("%s: the certificate names no OCSP responder", r.CertFile)
	}
	var failures []error
	for _, url := range urls {
		der, err := ask(ctx, url, leaf, issuer)
		var until time.Time
		if err == nil {
			until, err = Check(now, der, leaf, issuer)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", url, err))
			continue
		}
		if err := replace(r.OutFile, der); err != nil {
			return fmt.Errorf("cannot write %s: %w", r.OutFile, err)
		}
		_, err = fmt.Fprintf(w, "%s: good until %s\n", r.OutFile, stamp(until))
		return err
	}
	return errors.Join(failures...)
}

func (r Request) certificates() (leaf, issuer *x509.Certificate, err error) {
	chain, err := readCertificates(r.CertFile)
	if err != nil {
		return nil, nil, err
	}
	leaf, candidates, source := chain[0], chain[1:], r.CertFile
	if r.IssuerFile != "" {
		source = r.IssuerFile
		candidates, err = readCertificates(source)
		if err != nil {
			return nil, nil, err
		}
	}
	for _, candidate := range candidates {
		if leaf.CheckSignatureFrom(candidate) == nil {
			return leaf, candidate, nil
		}
	}
	return nil, nil, fmt.Errorf("%s does not hold the certificate of the issuer, %q", source, leaf.Issuer)
}

func readCertificates(path string) ([]*x509.Certificate, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var certs []*x509.Certificate
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		certs = append(certs, cert)
	}
	if len(certs) == 0 {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return certs, nil
}

// ask posts a request (RFC 6960 §A.1).
func ask(ctx context.Context, url string, leaf, issuer *x509.Certificate) ([]byte, error) {
	question, err := ocsp.CreateRequest(leaf, issuer, nil)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(question))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/ocsp-request")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	der, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case err != nil:
		return nil, err
	case len(der) == 0:
		return nil, errors.New("the answer is empty")
	case len(der) > maxAnswer:
		return nil, fmt.Errorf("the answer is longer than %d bytes", maxAnswer)
	}
	return der, nil
}

// replace writes beside the file and renames, so the MTA never reads half a
// staple. A staple is public, so anyone may read it.
func replace(path string, data []byte) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	err = errors.Join(err, f.Chmod(0o644), f.Sync(), f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}
