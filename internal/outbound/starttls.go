package outbound

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/outbound/dane"
	"github.com/postern/postern/internal/outbound/smtpclient"
	"github.com/postern/postern/internal/outbound/staple"
)

// demand is what a connection to one host must meet.
type demand struct {
	mode config.TLSMode
	dane dane.Host
}

var errOutsideSTS = errors.New("it is outside the domain's MTA-STS policy")

// demandOn weighs what a host has published against the domain's mode. An error says
// why the host must not be used.
func (p Policy) demandOn(mx mxSet, host string, published dane.Host) (demand, error) {
	// Unsigned MX records could name anyone's host, TLSA records and all. Then those
	// are checked besides the mode, and not in its place (RFC 7672 §2.2.1).
	authenticates := published.State == dane.Usable && mx.signed()
	want := demand{p.Mode, published}
	switch {
	case !authenticates && !p.allows(host):
		return want, TLSError{errOutsideSTS}
	case published.State == dane.Unreachable, published.State == dane.NoAddress:
		return want, published.Err
	case published.State == dane.Failed:
		return want, TLSError{published.Err}
	case authenticates && p.Mode == config.Verify, published.State != dane.Absent && p.Mode == config.Opportunistic:
		want.mode = config.RequireTLS
	}
	return want, nil
}

// secure meets the demand, or returns a TLSError. In opportunistic mode, a remote
// that lacks or declines STARTTLS is left in plain text on this connection.
func (s *search) secure(conn *smtpclient.Conn, remote *Remote, want demand) error {
	optional := want.mode == config.Opportunistic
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
	state, err := conn.Handshake(s.tlsConfig(remote.Name, want))
	if err != nil {
		return TLSError{fmt.Errorf("handshake: %w", err)}
	}
	if want.dane.State == dane.Usable {
		if err := want.dane.Verify(s.now, state.PeerCertificates, s.mx.names...); err != nil {
			return TLSError{err}
		}
		remote.DANE = true
	}
	if want.mode == config.RequireOCSP {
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

func (s *search) tlsConfig(host string, want demand) *tls.Config {
	verify := want.mode.AtLeast(config.Verify)
	if !verify {
		host = cmp.Or(want.dane.Base, host) // RFC 7672 §8.1
	}
	settings := &tls.Config{
		ServerName:         host,
		RootCAs:            s.Policies.roots,
		InsecureSkipVerify: !verify,
		MinVersion:         tls.VersionTLS12,
		Time:               func() time.Time { return s.now },
	}
	if want.mode == config.Opportunistic {
		settings.MinVersion = tls.VersionTLS10 // the other choice is plain text (RFC 7435 §3)
	}
	return settings
}

func checkStaple(now time.Time, der []byte, chain []*x509.Certificate) error {
	// A certificate that is itself a trusted root has a chain of one.
	_, err := staple.Check(now, der, chain[0], chain[min(1, len(chain)-1)])
	return err
}
