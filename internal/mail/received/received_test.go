package received

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/message"
)

const (
	fromRelay  = "from out.relay.example (out.relay.example [198.51.100.20])" + postfix
	fromNamed  = "from x (mx.gateway.example [198.18.0.1])" + postfix
	fromClient = "from pc (unknown [203.0.113.9]) by in.relay.example (Postfix)"
	fromForger = "from x (x [192.0.2.1])"
	submitted  = "by mx2 (Postfix, from userid 33)"
	fromFilter = "from localhost (localhost [127.0.0.1])" + postfix
	intoFilter = "from mx2 ([IPv6:::1])\r\n\tby localhost (mx2 [::1]) (amavisd-new, port 10024)\r\n\twith ESMTP id yiTS" + date
)

func header(values ...string) message.Header {
	var h message.Header
	for _, value := range values {
		h = append(h, message.Field{Name: "X-Received", Value: fromForger}, message.Field{Name: "received", Value: " " + value})
	}
	return h
}

func inside(hop Hop) bool {
	return netip.MustParsePrefix("198.51.100.0/24").Contains(hop.IP) || hop.Name == "mx.gateway.example"
}

func TestOrigin(t *testing.T) {
	for name, c := range map[string]struct {
		h    message.Header
		want netip.Addr
	}{
		"two hops inside":        {header(fromRelay, fromRelay, fromClient, fromForger), v4},
		"inside by name":         {header(fromNamed, fromClient), v4},
		"a name not confirmed":   {header(strings.Replace(fromNamed, "Postfix", "OpenSMTPD", 1), fromForger), netip.MustParseAddr("198.18.0.1")},
		"a forged inside hop":    {header(fromClient, fromRelay, fromForger), v4},
		"submitted on the relay": {header(submitted, fromForger), netip.Addr{}},
		"qmail":                  {header("(qmail 71 invoked from network)"+date, "from pc (203.0.113.9)"+qmailEnd), v4},
		"submitted to qmail":     {header("(qmail 71 invoked by uid 33)"+date, fromForger), netip.Addr{}},
		"a content filter":       {header(fromFilter, intoFilter, fromClient, fromFilter, fromForger), v4},
		"filtered local mail":    {header(fromFilter, intoFilter, submitted, fromForger), netip.Addr{}},
		"all inside":             {header(fromRelay, fromRelay), netip.Addr{}},
		"no fields":              {nil, netip.Addr{}},
	} {
		if got, err := Origin(c.h, inside); err != nil || got.IP != c.want {
			t.Errorf("%s: got %+v, %v; want %v", name, got, err, c.want)
		}
	}
}

func TestNth(t *testing.T) {
	h := header(fromClient, fromForger, submitted, fromClient)
	for n, want := range []netip.Addr{1: v4, 2: forged, 5: {}} {
		if got, err := Nth(h, n); err != nil || got.IP != want {
			t.Errorf("hop %d: got %+v, %v; want %v", n, got, err, want)
		}
	}
}

func TestNthGoesOnPastAContentFilter(t *testing.T) {
	for n := 1; n <= 3; n++ {
		if got, err := Nth(header(fromFilter, intoFilter, fromClient, fromForger), n); err != nil || got.IP != v4 {
			t.Errorf("hop %d: got %+v, %v", n, got, err)
		}
	}
}

func TestTooManyHops(t *testing.T) {
	values := append(slices.Repeat([]string{fromRelay}, maxHops-1), fromClient)
	if got, err := Origin(header(values...), inside); err != nil || got.IP != v4 {
		t.Errorf("at the limit: %+v, %v", got, err)
	}
	if _, err := Nth(header(append(values, fromForger)...), 1); !errors.Is(err, ErrTooManyHops) {
		t.Errorf("over the limit: %v", err)
	}
}
