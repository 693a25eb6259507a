package policyd

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/internal/observe/logline"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

// wholeRequest has all that Postfix 3.7 sends, up to the value of instance.
var wholeRequest = strings.ReplaceAll(`request=smtpd_access_policy protocol_state=RCPT protocol_name=ESMTP
client_address=203.0.113.5 client_name=mail.example.net client_port=4711 reverse_client_name=mail.example.net
server_address=192.0.2.25 server_port=25 helo_name=mail.example.net sender=sender@example.net recipient=ann@example.org
recipient_count=0 queue_id= size=10240 etrn_domain= stress= sasl_method= sasl_username= sasl_sender= ccert_subject=
ccert_issuer= ccert_fingerprint= ccert_pubkey_fingerprint= encryption_protocol=TLSv1.3
encryption_cipher=TLS_AES_256_GCM_SHA384 encryption_keysize=256 policy_context= instance=`, " ", "\n")

// BenchmarkRecipient asks policyd, with the gate, a 1,000-domain list and the
// decision log, in a process that Go's profiler can see. Package bench compares it.
func BenchmarkRecipient(b *testing.B) {
	domains := make([]string, 1000)
	for i := range domains {
		domains[i] = fmt.Sprintf(`"spam%d.example"`, i)
	}
	rules := "[[rule]]\naction = \"reject\"\nsender = [" + strings.Join(domains, ",") + "]\n"

	for name, section := range map[string]string{"alone": "", "milter": withMilter} {
		b.Run(name, func(b *testing.B) {
			log := logline.NewWriter(io.Discard)
			b.Cleanup(func() { _ = log.Close() })
			loaded := policytest.Load(b, basePolicy+rules+section)
			loaded.Services.Log = func(d door.Decision) { log.Decision(&d) }
			drive(b, startOn(b, loaded.Policy.With(loaded.Services)).addr)
		})
	}
}

// drive sends b.N requests, each a new message, over eight connections.
func drive(b *testing.B, addr string) {
	b.ReportAllocs()
	b.ResetTimer()
	var sent atomic.Int64
	var wg sync.WaitGroup
	for range 8 {
		m := dial(b, addr)
		wg.Go(func() {
			const want = "action=DUNNO\n\n"
			request, answer := []byte(wholeRequest), make([]byte, len(want))
			for n := sent.Add(1); n <= int64(b.N); n = sent.Add(1) {
				request = append(strconv.AppendInt(request[:len(wholeRequest)], n, 10), "\n\n"...)
				_, _ = m.Write(request) // the read tells
				if _, err := io.ReadFull(m, answer); err != nil || string(answer) != want {
					b.Errorf("got %q, %v", answer, err)
					return
				}
			}
		})
	}
	wg.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "requests/s")
}
