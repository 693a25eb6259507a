package policyd

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

const (
	postfixRequest = "smtpd_access_policy"
	// eximFirstLine must come first, since it says how the other lines are read.
	eximFirstLine = "request=postern_exim\n"
)

// stage is the attribute protocol_state.
type stage string

const (
	atRcpt         stage = "RCPT"
	atData         stage = "DATA"
	atEndOfMessage stage = "END-OF-MESSAGE"
	// Exim asks about a message once, after the data: atPRDR or atData.
	atPRDR stage = "PRDR"
)

// request holds the attributes that are read; others are passed over.
type request struct {
	kind  string
	stage stage
	messageKey
	clientName, helo, encryption string

	recipient      string
	recipientCount int64
	size           int64
	queueID        string
	// unqueued says that queue_id was sent, and empty.
	unqueued bool
	// call numbers the requests that Postfix makes at DATA.
	call string

	exim *eximAttributes // nil for Postfix
}

// messageKey tells messages apart. An instance alone would not: two MTAs can
// give the same one, and must never lend each other a login.
type messageKey struct {
	sessionKey
	instance, login, sender string
}

// sessionKey is the two ends of an SMTP connection.
type sessionKey struct {
	clientAddress, clientPort string
	serverAddress, serverPort string
}

// network stands for one client, who in IPv6 has a whole /64 to send from.
func (k sessionKey) network() netip.Addr {
	ip, _ := address.ParseIP(k.clientAddress)
	if ip.Is6() {
		return netip.PrefixFrom(ip, 64).Masked().Addr()
	}
	return ip
}

func (r *request) parse(text string, lines []line) error {
	if strings.IndexByte(text, 0) >= 0 {
		return errors.New("the request has a NUL byte")
	}
	set := r.set
	if strings.HasPrefix(text, eximFirstLine) {
		r.exim, set = new(eximAttributes), r.setForExim
	}
	var start int32
	for _, l := range lines {
		name, value := text[start:l.equals], text[l.equals+1:l.end]
		start = l.end + 1
		if err := set(name, value); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	switch {
	case r.exim == nil && r.kind != postfixRequest:
		return fmt.Errorf("request is %.40q, not %s", r.kind, postfixRequest)
	case r.stage == "":
		return errors.New("the request has no protocol_state")
	}
	return nil
}

func (r *request) set(name, value string) (err error) {
	switch name {
	case "request":
		r.kind = value
	case "protocol_state":
		r.stage = stage(value)
	case "instance":
		r.instance = value
	case "client_address":
		r.clientAddress = value
	case "client_port":
		r.clientPort = value
	case "client_name":
		r.clientName = value
	case "server_address":
		r.serverAddress = value
	case "server_port":
		r.serverPort = value
	case "helo_name":
		r.helo = value
	case "sasl_username":
		r.login = value
	case "encryption_protocol":
		r.encryption = value
	case "sender":
		r.sender = value
	case "recipient":
		r.recipient = value
	case "recipient_count":
		r.recipientCount, err = parseCount(value)
	case "size":
		r.size, err = parseCount(value)
	case "queue_id":
		r.queueID, r.unqueued = value, value == ""
	case "policy_context":
		r.call = value
	}
	return err
}

func parseCount(value string) (int64, error) {
	if value == "" {
		return 0, nil
	}
	n, err := strconv.ParseUint(value, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a number", value)
	}
	return int64(n), nil
}

func (r *request) envelope() door.Envelope {
	peer := door.Peer{Helo: r.helo, Login: r.login, TLS: r.encryption != ""}
	peer.IP, _ = address.ParseIP(r.clientAddress) // "unknown" leaves it invalid
	if r.clientName != "unknown" {
		peer.Name = address.Domain(r.clientName)
	}
	if port, err := parseCount(r.serverPort); err == nil {
		peer.Port = int(port)
	}
	if r.exim == nil {
		return door.Envelope{Door: door.Postfix, Peer: peer, Sender: address.ParseUnquoted(r.sender), ID: r.instance}
	}
	kind := door.Exim
	if r.exim.prdr {
		kind = door.EximPRDR
	}
	peer.Proxy, _ = address.ParseIP(r.exim.proxyAddress)
	return door.Envelope{Door: kind, Peer: peer, Sender: address.Parse(r.sender), ID: r.instance}
}
