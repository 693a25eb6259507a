package relayd

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound"
)

// session is go-smtp's backend for one connection. It takes addresses and the
// message from the wire, as the client wrote them, and not from its arguments.
type session struct {
	*Server
	ctx    context.Context
	wire   *wire
	own    listening
	limits timeouts
	tx     *transaction
}

// transaction is one message, from MAIL to its end.
type transaction struct {
	config   config.Relayd
	client   outbound.Client
	sender   outbound.Path
	accepted []string
	queueID  queueIDFinder

	domain string
	remote outbound.Remote
	mode   config.TLSMode
	// Once domain is set, exactly one of these three is too.
	upstream *outbound.Session
	unopened error // no MX could be used
	lost     error // the connection to the MX broke
}

func (s *session) Mail(string, *smtp.MailOptions) error {
	if s.tx != nil {
		return nestedMail.forClient() // go-smtp would keep the old recipients
	}
	settings, policies := s.Current()
	s.tx = &transaction{config: settings.config, sender: s.wire.path, client: outbound.Client{
		Policies: policies,
		Hostname: settings.config.BannerHost,
		Port:     settings.config.RemotePort,
		IsSelf:   s.own.with(s.wire.LocalAddr()).includes, // behind a balancer, its address leads to us too
		Timeouts: s.limits.search,
	}}
	// As in Postfix, our name on another port is taken for another service.
	if settings.config.RemotePort == smtpPort {
		s.tx.client.LoopName = settings.config.BannerHost
	}
	s.wire.inTransaction = true
	return nil
}

func (s *session) Rcpt(string, *smtp.RcptOptions) error {
	recipient := s.wire.path
	domain := address.Parse(recipient.Address).Domain
	// A domain holds the transaction only once it has taken a recipient, or a dead
	// one would keep the others from their turn at every retry.
	if domain != s.tx.domain {
		if len(s.tx.accepted) > 0 {
			return otherDomain.forClient()
		}
		s.tx.leave()
	}
	if res := s.offer(domain, recipient); res.reply != recipientAccepted {
		s.report(recipient.Address, res)
		return res.reply.forClient()
	}
	s.tx.accepted = append(s.tx.accepted, recipient.Address)
	s.wire.nextReply = recipientAccepted.String() // go-smtp has only its own words for this
	return nil
}

func (s *session) offer(domain string, recipient outbound.Path) result {
	tx, permanent := s.tx, permanence(s.tx.config.Permanent)
	if _, literal := address.ParseIP(domain); !literal && !address.ValidDomain(domain) {
		return result{permanent.badDomain(), "the recipient has no valid domain"}
	}
	// A search that failed over one recipient's spelling says nothing of the next.
	if tx.domain == "" || errors.Is(tx.unopened, outbound.ErrNeedsUTF8) {
		s.open(domain, recipient.Address)
	}
	if tx.unopened != nil {
		return result{permanent.unopened(tx.unopened), tx.unopened.Error()}
	}
	if tx.lost != nil {
		return silent(stageRcpt, tx.lost)
	}
	tx.upstream.SetDeadline(time.Now().Add(s.limits.remote))
	reply, err := tx.upstream.Rcpt(recipient)
	switch {
	case errors.Is(err, outbound.ErrNeedsUTF8):
		return result{permanent.needsUTF8(), err.Error()}
	case err != nil:
		tx.lose(err)
		return silent(stageRcpt, err)
	case !reply.OK():
		return permanent.refused(stageRcpt, reply)
	}
	return result{recipientAccepted, reply.String()}
}

func (s *session) open(domain, recipient string) {
	tx := s.tx
	tx.domain = domain
	tx.upstream, tx.unopened = tx.client.Open(s.ctx, time.Now(), domain, outbound.Mail{Sender: tx.sender, FirstRecipient: recipient})
	if tx.unopened == nil {
		tx.remote, tx.mode = tx.upstream.Remote, tx.upstream.Mode
		if misses := tx.upstream.Misses; len(misses) > 0 {
			s.Log.Info("relayd: passed over", "domain", domain, "why", misses.Error())
		}
	} else if misses, ok := errors.AsType[outbound.Misses](tx.unopened); ok {
		tx.remote = misses[len(misses)-1].Remote
	}
}

// lose gives up the remote. After a timeout, its late reply would be taken for
// the answer to the next command.
func (tx *transaction) lose(cause error) {
	tx.upstream.Close()
	tx.upstream, tx.lost = nil, cause
}

// leave makes way for another domain.
func (tx *transaction) leave() {
	if tx.upstream != nil {
		tx.upstream.Close()
	}
	*tx = transaction{config: tx.config, client: tx.client, sender: tx.sender}
}

func (s *session) Data(io.Reader) error {
	res := s.relay()
	for _, recipient := range s.tx.accepted {
		s.report(recipient, res)
	}
	return res.reply.forClient()
}

func (s *session) Reset() {
	if s.tx != nil {
		s.tx.leave()
	}
	s.tx, s.wire.inTransaction = nil, false
}

func (s *session) Logout() error {
	s.Reset()
	return nil
}
