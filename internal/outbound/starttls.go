package outbound

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/outbound/smtpclient"
	"github.com/postern/postern/internal/outbound/staple"
)

// secure meets the mode, or returns a TLSError. In opportunistic mode, a remote
// that lacks or declines STARTTLS is left in plain text on this connection.
func (s *search) secure(conn *smtpclient.Conn, remote *Remote) error {
	optional := s.policy.Mode == config.Opportunistic
	if !conn.Offers("STARTTLS") {
		if optional {
			return nil
		}
		return TLSError{errors.New("it does not offer STARTTLS")}
	}
	reply, err := conn.Command("STARTTLS")
	// After a 421 the remote hangs up (RFC 5321 §3.8), so there is nothing to go on with.
	if optional && reply.Code >= 400 && reply.Code != 421 {
		return nil
	}
	if err := agreed(reply, err); err != nil {
		return TLSError{fmt.Errorf("STARTTLS: %w", err)}
	}
	state, err := conn.Handshake(s.tlsConfig(remote.Name))
	if err != nil {
		return TLSError{fmt.Errorf("handshake: %w", err)}
	}
	if s.policy.Mode == config.RequireOCSP {
		if err := checkStaple(s.now, state.OCSPResponse, state.VerifiedChains[0]); err != nil {
			return TLSError{err}
		}
	}
	// What the remote offered in plain text no longer counts (RFC 3207 §4.2).
	if err := agreed(conn.Hello(s.Hostname)); err != nil {
		return TLSError{fmt.Errorf("EHLO after STARTTLS: %w", err)}
	}
	remote.TLS, remote.Verified = tls.VersionName(state.Version), len(state.VerifiedChains) > 0
	return nil
}

func (s *search) tlsConfig(host string) *tls.Config {
	settings := &tls.Config{
		ServerName:         host,
		RootCAs:            s.Policies.roots,
		InsecureSkipVerify: !s.policy.Mode.AtLeast(config.Verify),
		MinVersion:         tls.VersionTLS12,
		Time:               func() time.Time { return s.now },
	}
	if s.policy.Mode == config.Opportunistic {
		settings.MinVersion = tls.VersionTLS10 // the other choice is plain text (RFC 7435 §3)
	}
	return settings
}

func checkStaple(now time.Time, der []byte, chain []*x509.Certificate) error {
	// A certificate that is itself a trusted root has a chain of one.
	_, err := staple.Check(now, der, chain[0], chain[min(1, len(chain)-1)])
	return err
}
