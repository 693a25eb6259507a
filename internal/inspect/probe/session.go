package probe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/smtpclient"
)

// implicitTLSPort speaks TLS before its banner (RFC 8314 §3.3).
const implicitTLSPort = 465

// greeting is what the MTA says of itself.
type greeting struct {
	banner    string
	prdr      bool
	deliverBy bool
	tls       bool
}

// attempt is one transaction, as far as RCPT.
type attempt struct {
	sender    address.Address
	recipient string // as it goes between the brackets
	want      prediction

	err     error  // the session broke off
	command string // the last one sent: RCPT, unless the MTA refused sooner
	reply   smtpclient.Reply
	asked   map[string]testimony // by daemon
}

const rcpt = "RCPT"

func (a *attempt) accepted() bool { return a.err == nil && a.command == rcpt && a.reply.OK() }

// refusedByPostern tells a rule's refusal from one of the MTA's own.
func (a *attempt) refusedByPostern(ctx context.Context) bool {
	for _, t := range a.asked {
		if count, err := t.count(ctx); err == nil && count.refusals > 0 {
			return true
		}
	}
	return false
}

func (a *attempt) String() string {
	switch {
	case a.err != nil:
		return a.err.Error()
	case a.command != rcpt:
		return fmt.Sprintf("%s (at %s)", a.reply, a.command)
	default:
		return a.reply.String()
	}
}

// resolve picks one address, so that every session reaches the same server.
func (p *prober) resolve(ctx context.Context) error {
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", p.Host)
	if err != nil {
		return fmt.Errorf("%w; check the name, or give the MTA's IP address", err)
	}
	i := slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is6() == p.Source.Is6() })
	if i < 0 && p.Source.IsValid() {
		return fmt.Errorf("%s has no address of the same family as --source %s", p.Host, p.Source)
	}
	p.target = netip.AddrPortFrom(ips[max(i, 0)].Unmap(), p.Port)
	return nil
}

// greet learns what the MTA is, and from which address it is reached.
func (p *prober) greet(ctx context.Context) error {
	var first attempt
	conn, err := p.open(ctx, &first)
	switch {
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("--source: %s is not an address of this machine", p.Source)
	case errors.Is(err, os.ErrDeadlineExceeded) && first.command != "":
		return fmt.Errorf("%s was silent for %s; a port that waits for a PROXY header is probed through its load balancer", p.target, p.Timeout)
	case err != nil:
		return fmt.Errorf("no SMTP session with %s: %w; check that the MTA is running, and listens there", p.target, err)
	}
	p.conn = conn
	if first.reply.Code == closing {
		return fmt.Errorf("%s refuses to talk: %s; if it limits connections, wait a minute and try again", p.target, &first)
	}
	if !first.reply.OK() {
		return fmt.Errorf("%s refuses to talk: %s; see the MTA's log, or try another --helo or --source", p.target, &first)
	}
	return nil
}

// open takes a session as far as MAIL, or to the refusal that it leaves in a.
func (p *prober) open(ctx context.Context, a *attempt) (*smtpclient.Conn, error) {
	dialer := net.Dialer{Timeout: p.Timeout}
	if p.Source.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(p.Source, 0))
	}
	raw, err := dialer.DialContext(ctx, "tcp", p.target.String())
	if err != nil {
		return nil, err
	}
	p.Source = raw.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	conn := smtpclient.New(ctx, raw)
	conn.SetDeadline(time.Now().Add(p.Timeout))
	if err := p.introduce(conn, a); err != nil {
		conn.Close()
		return nil, err
	}
	return conn, nil
}

func (p *prober) introduce(conn *smtpclient.Conn, a *attempt) (err error) {
	a.command = "connect"
	if p.hello.tls = false; p.Port == implicitTLSPort {
		if err := p.secure(conn); err != nil {
			return err
		}
	}
	if a.reply, err = conn.Read(); err != nil || !a.reply.OK() {
		return err
	}
	p.hello.banner, a.command = a.reply.String(), "EHLO"
	if a.reply, err = conn.Hello(p.Helo); err == nil && conn.Offers("STARTTLS") && !p.hello.tls {
		err = p.startTLS(conn, a)
	}
	p.hello.prdr, p.hello.deliverBy = conn.Offers("PRDR"), conn.Offers("DELIVERBY")
	return err
}

// startTLS goes on in plain text if the MTA declines.
func (p *prober) startTLS(conn *smtpclient.Conn, a *attempt) error {
	reply, err := conn.Command("STARTTLS")
	if err != nil || !reply.OK() {
		return err
	}
	if err := p.secure(conn); err != nil {
		return err
	}
	a.reply, err = conn.Hello(p.Helo)
	return err
}

// secure checks no certificate: nothing secret is sent, and a stranger would not.
func (p *prober) secure(conn *smtpclient.Conn) error {
	if _, err := conn.Handshake(&tls.Config{InsecureSkipVerify: true}); err != nil {
		return fmt.Errorf("starting TLS: %w", err)
	}
	p.hello.tls = true
	return nil
}

// triesPerSession is a middle way. An MTA slows or drops a client that it keeps
// refusing, and Debian's sendmail allows one ten connections a minute.
const triesPerSession = 4

// try asks about one recipient.
func (p *prober) try(ctx context.Context, sender address.Address, recipient string) *attempt {
	want := p.predict(ctx, sender, address.Parse(recipient))
	for {
		a, isFirst := &attempt{sender: sender, recipient: recipient, want: want}, p.conn == nil
		p.transact(ctx, a)
		if a.err == nil && a.reply.Code == closing {
			a.err = fmt.Errorf("the MTA hung up: %s", a)
		}
		reachedRCPT := a.err == nil && a.command == rcpt
		if p.tries++; !reachedRCPT || p.tries == triesPerSession {
			p.hangUp()
		}
		// What cuts a used session short may be the refusals before, so a new one decides.
		if reachedRCPT || isFirst {
			return a
		}
	}
}

// closing is the reply that ends a session (RFC 5321 §3.8).
const closing = 421

func (p *prober) hangUp() {
	if p.conn != nil {
		p.conn.Close()
	}
	p.conn, p.tries = nil, 0
}

func (p *prober) transact(ctx context.Context, a *attempt) {
	if p.conn == nil {
		p.conn, a.err = p.open(ctx, a)
	} else {
		p.conn.SetDeadline(time.Now().Add(p.Timeout))
		a.command = "RSET"
		a.reply, a.err = p.conn.Command(a.command)
	}
	if a.err != nil || !a.reply.OK() {
		return
	}
	a.command = "MAIL"
	a.reply, a.err = p.conn.Command("MAIL FROM:<" + a.sender.Quoted() + ">")
	if !a.reply.OK() {
		return
	}
	a.asked = map[string]testimony{}
	for _, daemon := range p.mta.daemons(p.setup) {
		a.asked[daemon] = p.witness(ctx, daemon, address.Parse(a.recipient))
	}
	a.command = rcpt
	a.reply, a.err = p.conn.Command("RCPT TO:<" + a.recipient + ">")
	for _, t := range a.asked {
		t.close(ctx)
	}
}
