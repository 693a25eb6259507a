package door

import (
	"net/netip"
	"strconv"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
)

// AppendJSON appends d as one JSON object, without a newline, that begins as
// log/slog's do. A client waits meanwhile, so it allocates only if b is too small.
func (d *Decision) AppendJSON(b []byte) []byte {
	b = append(b, '{')
	if !d.Time.IsZero() {
		b = append(d.Time.AppendFormat(append(b, `"time":"`...), time.RFC3339Nano), `",`...)
	}
	if d.Fault {
		b = append(b, `"level":"WARN","msg":"decision"`...)
	} else {
		b = append(b, `"level":"INFO","msg":"decision"`...)
	}
	return append(d.appendFacts(d.appendVerdict(b)), '}')
}

func (d *Decision) appendVerdict(b []byte) []byte {
	b = appendText(b, `,"action":`, d.Action)
	b = appendText(b, `,"rule":`, d.Rule)
	b = appendText(b, `,"reply":`, d.Reply)
	b = appendAddr(b, `,"client":`, d.Client)
	b = safetext.AppendJSON(append(b, `,"sender":`...), d.Sender)
	b = appendText(b, `,"recipient":`, d.Recipient)
	b = appendText(b, `,"reason":`, d.Reason)
	b = appendFlag(b, `,"fault":true`, d.Fault)
	b = appendList(b, `,"to":[`, d.To)
	b = appendList(b, `,"matched":[`, d.Matched)
	return appendShadows(b, `,"shadow":[`, d.Shadow)
}

func (d *Decision) appendFacts(b []byte) []byte {
	b = appendText(b, `,"door":`, d.Door)
	b = appendText(b, `,"mta":`, d.MTA)
	b = appendText(b, `,"part":`, string(d.Part))
	b = appendText(b, `,"stage":`, d.Stage)
	b = appendText(b, `,"id":`, d.ID)
	b = appendText(b, `,"queue_id":`, d.QueueID)
	b = appendText(b, `,"client_name":`, d.ClientName)
	b = appendText(b, `,"helo":`, d.Helo)
	b = appendText(b, `,"login":`, d.Login)
	b = appendFlag(b, `,"tls":true`, d.TLS)
	b = appendAddr(b, `,"peer":`, d.Peer)
	b = appendText(b, `,"peer_name":`, d.PeerName)
	b = appendText(b, `,"peer_helo":`, d.PeerHelo)
	b = appendText(b, `,"relay":`, d.Relay)
	b = appendAddr(b, `,"proxy":`, d.Proxy)
	b = appendNumber(b, `,"port":`, int64(d.Port))
	b = appendNumber(b, `,"size":`, d.Size)
	b = appendText(b, `,"spf":`, d.SPF)
	b = appendText(b, `,"dkim":`, d.DKIM)
	return appendText(b, `,"dmarc":`, d.DMARC)
}

func appendText(b []byte, key, s string) []byte {
	if s == "" {
		return b
	}
	return safetext.AppendJSON(append(b, key...), s)
}

func appendAddr(b []byte, key string, ip netip.Addr) []byte {
	if !ip.IsValid() {
		return b
	}
	// A zone is free text, and means nothing on another machine.
	return append(ip.WithZone("").AppendTo(append(append(b, key...), '"')), '"')
}

func appendFlag(b []byte, pair string, set bool) []byte {
	if !set {
		return b
	}
	return append(b, pair...)
}

func appendNumber(b []byte, key string, n int64) []byte {
	if n == 0 {
		return b
	}
	return strconv.AppendInt(append(b, key...), n, 10)
}

func appendList(b []byte, opening string, list []string) []byte {
	if len(list) == 0 {
		return b
	}
	b = append(b, opening...)
	for _, s := range list {
		b = append(safetext.AppendJSON(b, s), ',')
	}
	return append(b[:len(b)-1], ']')
}

func appendShadows(b []byte, opening string, shadows []Shadow) []byte {
	if len(shadows) == 0 {
		return b
	}
	b = append(b, opening...)
	for _, s := range shadows {
		b = safetext.AppendJSON(append(b, `{"rule":`...), s.Rule)
		b = appendText(b, `,"action":`, s.Action)
		b = append(appendText(b, `,"reply":`, s.Reply), "},"...)
	}
	return append(b[:len(b)-1], ']')
}
