package dkim

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/net/resolver"
)

func TestEd25519KeyAsBareBase64(t *testing.T) {
	private, encode := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{7}, ed25519.SeedSize)), base64.StdEncoding.EncodeToString
	whole := encode(private)
	for _, text := range []string{whole, encode(private.Seed()) + "\n", "\ufeff" + whole[:76] + "\r\n" + whole[76:] + " \r\n"} {
		if key, err := ParseKey([]byte(text)); err != nil || !private.Equal(key.private) {
			t.Errorf("%q: %v", text, err)
		}
	}
	private[ed25519.SeedSize]++
	if _, err := ParseKey([]byte(encode(private))); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("halves that do not match give %v", err)
	}
}

func TestPublishedKeyWithTheQuotesOfAZoneFile(t *testing.T) {
	key, _ := GenerateKey(Ed25519, 0)
	signer, _ := NewSigner("example.org", "s", key)
	m := &message.Message{Header: message.Header{{Name: "From", Value: " ann@example.org"}}}
	fields, err := Sign(m, []Signer{signer}, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	m.Header = append(fields, m.Header...)
	dns, err := resolver.ParseZone(`s._domainkey.example.org TXT "` + key.Record()[:40] + `\" \"` + key.Record()[40:] + `"`)
	if err != nil {
		t.Fatal(err)
	}
	if got := Verify(t.Context(), dns, m, time.Now())[0]; got.Result != mailauth.Pass {
		t.Errorf("%s: %s", got.Result, got.Reason)
	}
}
