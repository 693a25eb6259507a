package lab

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"
)

// The two accounts in the sandbox's SASL database, and the password of both.
const (
	Login      = "ann@example.org"
	OtherLogin = "joann@example.org"
	Password   = "correct horse"
)

// CertificateFile holds a private key and a self-signed certificate for
// [Hostname], which Postfix and sendmail serve and [Client.StartTLS] trusts.
const CertificateFile = scratch + "/certificate.pem"

// Each number is that of a user and of a group.
const (
	postfixID = 64101 + iota
	postdropID
	eximID
	smmtaID
	smmspID
)

// addUsers puts the MTAs' users first, ahead of any that the machine has.
func addUsers() error {
	var users, groups string
	for name, id := range map[string]int{"postfix": postfixID, "postdrop": postdropID, "Debian-exim": eximID, "smmta": smmtaID, "smmsp": smmspID} {
		users += fmt.Sprintf("%s:x:%d:%d::/nonexistent:/usr/sbin/nologin\n", name, id, id)
		groups += fmt.Sprintf("%s:x:%d:\n", name, id)
	}
	return errors.Join(prepend("/etc/passwd", users), prepend("/etc/group", groups))
}

func prepend(path, lines string) error {
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return replaceFile(path, lines+string(old))
}

// saslDatabase is the one that Cyrus SASL reads by default.
const saslDatabase = "/etc/sasldb2"

func addLogin() error {
	if err := os.RemoveAll(saslDatabase); err != nil {
		return err
	}
	for _, login := range []string{Login, OtherLogin} {
		user, realm, _ := strings.Cut(login, "@")
		cmd := exec.Command("saslpasswd2", "-c", "-p", "-f", saslDatabase, "-u", realm, user)
		cmd.Stdin = strings.NewReader(Password)
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("saslpasswd2, from the Debian package sasl2-bin: %w\n%s", err, output)
		}
	}
	return errors.Join(os.Chown(saslDatabase, 0, postfixID), os.Chmod(saslDatabase, 0o640))
}

func addCertificate() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	now := time.Now()
	template := &x509.Certificate{DNSNames: []string{Hostname}, NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(0, 0, 7)}
	template.Subject.CommonName = Hostname
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	text := append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})...)
	return os.WriteFile(CertificateFile, text, 0o644)
}
