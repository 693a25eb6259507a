package outbound

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/outbound/dane"
	"github.com/postern/postern/internal/outbound/smtpclient"
)

// Client finds an MX that will take a message.
type Client struct {
	Policies *Policies
	Hostname string // for EHLO
	Port     uint16
	// IsSelf tells the addresses on which the caller itself listens.
	IsSelf func(netip.AddrPort) bool
	// LoopName, in a remote's reply to EHLO, shows that it is the MTA that handed
	// us the message. Empty, it is not looked for.
	LoopName string
	Timeouts Timeouts
}

// Timeouts bound the search for an MX.
type Timeouts struct {
	Connect time.Duration // one TCP connection
	Address time.Duration // one address, from connecting to the reply to MAIL
	Search  time.Duration // all of them
}

// Remote is an MX as we reached it.
type Remote struct {
	Name string
	Addr netip.AddrPort
	TLS  string // such as "TLS 1.3"; empty for plain text
	// Verified is whether the mode called for a valid certificate, and got it.
	Verified bool
	// DANE is whether the certificate matched the host's TLSA records.
	DANE bool
}

func (r Remote) String() string {
	if !r.Addr.IsValid() {
		return r.Name
	}
	return fmt.Sprintf("%s[%s]", r.Name, r.Addr.Addr())
}

// Miss is why one host or address was not used.
type Miss struct {
	Remote Remote
	Err    error
}

func (m Miss) Error() string { return m.Remote.String() + ": " + m.Err.Error() }

// Misses is the error of a search that used no host. It is never empty.
type Misses []Miss

func (ms Misses) Error() string {
	texts := make([]string, len(ms))
	for i, miss := range ms {
		texts[i] = miss.Error()
	}
	return strings.Join(texts, "; ")
}

// Is reports whether any of the misses was for that reason.
func (ms Misses) Is(target error) bool {
	return slices.ContainsFunc(ms, func(m Miss) bool { return errors.Is(m.Err, target) })
}

// TLSError is a failure to meet the domain's mode, or to learn it.
type TLSError struct{ error }

// SenderRefused is a remote's refusal of MAIL.
type SenderRefused struct{ Reply smtpclient.Reply }

func (e SenderRefused) Error() string { return "MAIL was refused: " + e.Reply.String() }

var (
	errSelf = errors.New("this is our own address")
	errLoop = errors.New("it answers to our own name, so the mail would loop")
)

// Open tries each address of each MX of domain, until one has taken the banner,
// EHLO, the domain's TLS mode and MAIL. The session is cut when ctx ends.
//
// The error is ErrNullMX, ErrNoDomain, a TLSError, Misses, or the resolver's.
func (c *Client) Open(ctx context.Context, now time.Time, domain string, mail Mail) (*Session, error) {
	end := time.Now().Add(c.Timeouts.Search)
	mx, err := c.Policies.exchangers(ctx, domain)
	if err != nil {
		return nil, err
	}
	policy, err := c.Policies.decide(ctx, now, domain, c.Policies.sts.Lookup)
	if err != nil {
		return nil, TLSError{err}
	}
	s := search{Client: c, now: now, policy: policy, mx: mx, mail: mail}
	for i, host := range mx.hosts {
		// A host with many silent addresses must leave time for those after it.
		share := time.Until(end)
		if i < len(mx.hosts)-1 {
			share /= 2
		}
		if session := s.tryHost(ctx, host.Host, time.Now().Add(share)); session != nil {
			session.Misses = s.misses
			return session, nil
		}
		// Less preferred hosts would send the mail back to us (RFC 5321 §5.1).
		if s.misses.Is(errLoop) || ctx.Err() != nil {
			break
		}
	}
	return nil, s.misses
}

// search is one walk over a domain's hosts.
type search struct {
	*Client
	now    time.Time
	policy Policy
	mx     mxSet
	mail   Mail
	misses Misses
}

// tryHost returns a session, or else notes at least one miss.
func (s *search) tryHost(ctx context.Context, host string, end time.Time) *Session {
	var published dane.Host
	if !s.policy.exempt {
		published = dane.Lookup(ctx, s.Policies.resolver, host, s.Port)
	}
	want, err := s.policy.demandOn(s.mx, host, published)
	if err != nil {
		s.misses = append(s.misses, Miss{Remote{Name: host}, err})
		return nil
	}
	addrs, err := s.Policies.addresses(ctx, host)
	if err != nil {
		s.misses = append(s.misses, Miss{Remote{Name: host}, err})
	}
	for _, addr := range addrs {
		remote := Remote{Name: host, Addr: netip.AddrPortFrom(addr.Unmap(), s.Port)}
		session, err := s.tryAddress(ctx, &remote, want, end)
		if err == nil {
			return session
		}
		s.misses = append(s.misses, Miss{remote, err})
		if errors.Is(err, errLoop) || !time.Now().Before(end) {
			break
		}
	}
	return nil
}

func (s *search) tryAddress(ctx context.Context, remote *Remote, want demand, end time.Time) (*Session, error) {
	// The kernel takes 0.0.0.0 to mean this host.
	if remote.Addr.Addr().IsUnspecified() || s.IsSelf(remote.Addr) {
		return nil, errSelf
	}
	session, err := s.begin(ctx, remote, want, end, true)
	if _, tlsFailed := errors.AsType[TLSError](err); !tlsFailed || want.mode != config.Opportunistic {
		return session, err
	}
	s.misses = append(s.misses, Miss{*remote, fmt.Errorf("%s; going on in plain text", err.Error())})
	remote.TLS = ""
	session, err = s.begin(ctx, remote, want, end, false)
	if refused, ok := errors.AsType[SenderRefused](err); ok {
		// It may only miss the TLS that failed, so this is no verdict on the sender.
		return nil, fmt.Errorf("in plain text, %s", refused.Error())
	}
	return session, err
}

// begin takes one connection as far as MAIL.
func (s *search) begin(ctx context.Context, remote *Remote, want demand, end time.Time, tryTLS bool) (*Session, error) {
	within := func(limit time.Duration) time.Time { return time.Now().Add(min(limit, time.Until(end))) }
	conn, err := smtpclient.Dial(ctx, remote.Addr, within(s.Timeouts.Connect))
	if err != nil {
		return nil, err
	}
	conn.SetDeadline(within(s.Timeouts.Address))
	session := &Session{Conn: conn, Mode: s.policy.Mode, mail: s.mail}
	err = s.greet(conn)
	if err == nil && tryTLS {
		err = s.secure(conn, remote, want)
	}
	if err == nil {
		err = session.sendMail()
	}
	if err != nil {
		conn.Close()
		return nil, err
	}
	session.Remote = *remote
	return session, nil
}

func (s *search) greet(conn *smtpclient.Conn) error {
	if err := agreed(conn.Read()); err != nil {
		return fmt.Errorf("banner: %w", err)
	}
	if err := agreed(conn.Hello(s.Hostname)); err != nil {
		return fmt.Errorf("EHLO: %w", err)
	}
	if s.LoopName != "" && strings.EqualFold(conn.Name(), s.LoopName) {
		return errLoop
	}
	return nil
}

func agreed(reply smtpclient.Reply, err error) error {
	if err == nil && !reply.OK() {
		return errors.New(reply.String())
	}
	return err
}
