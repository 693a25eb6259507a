package events

import (
	"context"
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/net/socketmap"
	"github.com/postern/postern/internal/outbound/relayd"
)

// FromExim is the socketmap "event". Its key is what contrib/exim/events.conf
// sends: NAME=VALUE pairs with a space between, each value in base64.
func (s *Sink) FromExim(_ context.Context, key string) socketmap.Reply {
	d, err := parseExim(key, time.Now())
	if err != nil {
		return socketmap.Reply{Status: socketmap.Perm, Text: err.Error()}
	}
	s.delivery(d)
	return socketmap.Reply{Status: socketmap.OK}
}

// parseExim passes over names that it does not know, so that the file for Exim
// may be newer than we are.
func parseExim(key string, now time.Time) (delivery, error) {
	values := map[string]string{}
	for pair := range strings.FieldsSeq(key) {
		name, encoded, found := strings.Cut(pair, "=")
		value, err := base64.StdEncoding.DecodeString(encoded)
		if !found || err != nil {
			return delivery{}, fmt.Errorf("%.40q is not NAME=BASE64", pair)
		}
		values[name] = safetext.Line(string(value))
	}
	d := delivery{
		Time: now, Source: "exim", QueueID: values["id"], RemoteName: values["host"], TLS: values["tls"],
		Sender: address.Parse(values["sender"]).String(), Recipient: address.ParseUnquoted(values["recipient"]).String(),
	}
	if ip, ok := address.ParseIP(values["ip"]); ok {
		d.RemoteIP = ip
		if port, err := strconv.ParseUint(values["port"], 10, 16); err == nil {
			d.RemotePort = uint16(port)
		}
	}
	switch name := values["name"]; {
	case name == "msg:delivery":
		d.Status, d.Confirmation = relayd.Sent, values["data"]
	case strings.HasPrefix(name, "msg:fail:"):
		d.Status, d.Error = relayd.Bounced, values["data"]
	case strings.HasSuffix(name, ":defer"):
		d.Status, d.Error = relayd.Deferred, values["data"]
	default:
		return delivery{}, fmt.Errorf("the event %.40q is not the outcome of a delivery", name)
	}
	return d, nil
}
