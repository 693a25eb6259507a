package configured

import (
	"crypto/rand"
	"io"
	"net/netip"
	"strings"

	"github.com/postern/postern/check"
)

// TestMail returns a plain mail that any working service can answer for. Its
// client and domain are reserved ones (RFC 6761 section 6.4), and new each time
// so that no DNS cache can answer in place of a dead list.
func TestMail(hostname string) *check.Mail {
	id := rand.Text()
	domain := strings.ToLower(id) + ".invalid"
	ip := [4]byte{127}
	_, _ = rand.Read(ip[1:]) // never fails
	sender, recipient := "postern-test@"+domain, "postmaster@"+hostname
	text := "From: " + sender + "\r\nSubject: Postern test\r\n\r\nThis tests whether the check works.\r\n"
	return &check.Mail{
		ID:         id,
		Client:     check.Client{IP: netip.AddrFrom4(ip), Helo: domain},
		Hostname:   hostname,
		Sender:     sender,
		Recipient:  recipient,
		Recipients: []string{recipient},
		Size:       int64(len(text)),
		FromDomain: domain,
		Header:     []check.Field{{Name: "From", Value: " " + sender}, {Name: "Subject", Value: " Postern test"}},
		Open:       func() io.Reader { return strings.NewReader(text) },
	}
}
