package relayd

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/outbound"
	"github.com/postern/postern/internal/outbound/smtpclient"
)

// reply is what the client is told.
type reply struct {
	code   int
	status string
	text   string
}

var (
	recipientAccepted = reply{250, "2.1.5", "Recipient accepted for remote delivery"}
	messageAccepted   = reply{250, "2.0.0", "Message accepted by remote MX"}
	noMX              = reply{451, "4.4.0", "Outbound MX temporarily unavailable"}
	otherDomain       = reply{452, "4.5.3", "One domain a transaction; send this recipient in another"}
	nestedMail        = reply{503, "5.5.1", "A transaction is already open"}
	clientLost        = reply{421, "4.4.2", "The message did not arrive whole"}
)

const shuttingDown = "421 4.3.2 Shutting down"

func (r reply) String() string { return fmt.Sprintf("%d %s %s", r.code, r.status, r.text) }

// forClient is the only kind of error that go-smtp gets: any other becomes a 554.
func (r reply) forClient() error {
	var status smtp.EnhancedCode
	_, _ = fmt.Sscanf(r.status, "%d.%d.%d", &status[0], &status[1], &status[2])
	return &smtp.SMTPError{Code: r.code, EnhancedCode: status, Message: safetext.Reply(r.text)}
}

// result keeps what the client is told apart from what the log is told.
type result struct {
	reply  reply
	detail string // the remote's own words, or the error
}

type stage string

const (
	stageRcpt        stage = "rcpt"
	stageDataCommand stage = "data-command"
	stageDataFinal   stage = "data-final"
)

func deferred(at stage, class, upstream string) reply {
	return reply{451, "4.4.0", fmt.Sprintf("Delivery deferred for retry (stage=%s, class=%s, upstream=%s)", at, class, upstream)}
}

// silent words a remote that hung up, timed out or made no sense.
func silent(at stage, err error) result {
	return result{deferred(at, "remote-transient", "none"), err.Error()}
}

// permanence words, as relayd.permanent asks, the refusals that no retry will cure.
type permanence config.Permanent

func (p permanence) refused(at stage, remote smtpclient.Reply) result {
	code := strconv.Itoa(remote.Code)
	if remote.Permanent() {
		return result{p.choose(passOn(remote), deferred(at, "remote-permanent", code)), remote.String()}
	}
	return result{deferred(at, "remote-transient", code), remote.String()}
}

func passOn(remote smtpclient.Reply) reply {
	status, text := remote.Status()
	return reply{remote.Code, cmp.Or(status, "5.0.0"), cmp.Or(text, "Refused by remote MX")}
}

func (p permanence) choose(bounce, deferral reply) reply {
	if config.Permanent(p) == config.Bounce {
		return bounce
	}
	return deferral
}

func (p permanence) needsUTF8() reply {
	const text = "The address needs SMTPUTF8, which the remote MX lacks"
	return p.choose(reply{553, "5.6.7", text}, reply{451, "4.6.7", text})
}

func (p permanence) badDomain() reply {
	const text = "The recipient has no valid domain"
	return p.choose(reply{553, "5.1.3", text}, reply{451, "4.1.3", text})
}

func tlsNotMet(cause error) reply {
	return reply{451, "4.7.5", "Outbound TLS policy defer: " + cause.Error()}
}

// unopened words an error of outbound.Client.Open.
func (p permanence) unopened(err error) reply {
	if misses, ok := errors.AsType[outbound.Misses](err); ok {
		return p.missed(misses)
	}
	if _, ok := errors.AsType[outbound.TLSError](err); ok {
		return tlsNotMet(err)
	}
	switch {
	case errors.Is(err, outbound.ErrNullMX):
		return p.choose(reply{556, "5.1.10", "The recipient's domain takes no mail (null MX)"}, noMX) // RFC 7505 §4.1
	case errors.Is(err, outbound.ErrNoDomain):
		return p.choose(reply{550, "5.1.2", "The recipient's domain does not exist"}, noMX)
	}
	return noMX
}

// missed speaks for the host that got furthest. A host that deferred MAIL may yet
// take it, so no other host's refusal is passed on.
func (p permanence) missed(misses outbound.Misses) reply {
	var refusal, utf8, tls, untried reply
	for _, miss := range misses {
		sender, refused := errors.AsType[outbound.SenderRefused](miss.Err)
		_, tlsFailed := errors.AsType[outbound.TLSError](miss.Err)
		switch {
		case refused && !sender.Reply.Permanent():
			return noMX
		case refused:
			refusal = cmp.Or(refusal, p.choose(passOn(sender.Reply), noMX))
		case errors.Is(miss.Err, outbound.ErrNeedsUTF8):
			utf8 = p.needsUTF8()
		case tlsFailed && !miss.Remote.Addr.IsValid(): // outside the MTA-STS policy, or its TLSA lookup failed
			untried = cmp.Or(untried, tlsNotMet(miss))
		case tlsFailed:
			tls = cmp.Or(tls, tlsNotMet(miss))
		}
	}
	return cmp.Or(refusal, utf8, tls, untried, noMX)
}
