//go:build bench

package bench

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"time"
)

// zone lets example.net send from the benchmarking network (RFC 2544) and from
// loopback, and has it ask that forgeries be refused.
var zone = []string{
	`example.net TXT "v=spf1 ip4:198.18.0.0/15 ip4:127.0.0.0/8 -all"`,
	`_dmarc.example.net TXT "v=DMARC1; p=reject"`,
}

const (
	sender = "ann@example.net"
	dunno  = "DUNNO"
)

// question is a RCPT, and how the answer to it must begin.
type question struct{ client, sender, recipient, want string }

// ordinary is the nth of the questions that nothing objects to.
func ordinary(n int) question {
	return question{clientIP(n % 1000), sender, fmt.Sprintf("user%d@example.org", n), dunno}
}

func clientIP(n int) string { return fmt.Sprintf("198.18.%d.%d", n%250, n/250+1) }

// wholeRequest has every attribute that Postfix 3.7 sends, in its order.
var wholeRequest = strings.ReplaceAll(`request=smtpd_access_policy protocol_state=RCPT protocol_name=ESMTP
client_address=%s client_name=mail.example.net client_port=47110 reverse_client_name=mail.example.net
server_address=192.0.2.25 server_port=25 helo_name=mail.example.net sender=%s recipient=%s recipient_count=0 queue_id=
instance=1f3a.6958e1c0.%x.0 size=10240 etrn_domain= stress= sasl_method= sasl_username= sasl_sender= ccert_subject=
ccert_issuer= ccert_fingerprint= ccert_pubkey_fingerprint= encryption_protocol=TLSv1.3
encryption_cipher=TLS_AES_256_GCM_SHA384 encryption_keysize=256 policy_context=`, " ", "\n") + "\n\n"

// asker opens a connection as an smtpd process does, and asks on it about a new
// message each time.
func (r *run) asker(addr string, workload func(n int) question) job {
	conn, err := net.Dial("tcp", addr)
	must(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	must(r.t, conn.SetDeadline(time.Now().Add(10*time.Minute)))
	answers := bufio.NewReader(conn)
	var request []byte
	return func(n int) error {
		q := workload(n)
		request = fmt.Appendf(request[:0], wholeRequest, q.client, q.sender, q.recipient, n)
		if _, err := conn.Write(request); err != nil {
			return err
		}
		answer, err := answers.ReadString('\n')
		if err != nil {
			return err
		}
		if action, ok := strings.CutPrefix(answer, "action="); !ok || !strings.HasPrefix(action, q.want) {
			return fmt.Errorf("%s answered %q to %+v", addr, answer, q)
		}
		_, err = answers.Discard(1)
		return err
	}
}

func (r *run) askers(addr string, workload func(n int) question) *load {
	return r.load(func() job { return r.asker(addr, workload) })
}
