package milter

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/policytest"
)

// BenchmarkMessage times a 10 KB message on a connection of its own, client and all.
func BenchmarkMessage(b *testing.B) {
	text := strings.Repeat("X-Filler: a field of about the usual length for one\r\n", 15) + sized(9200)
	for _, network := range []string{"unix", "tcp"} {
		for _, c := range []struct{ name, policy string }{{"envelope", ""}, {"authentication", byBody}} {
			b.Run(network+"/"+c.name, func(b *testing.B) {
				r := newRig(b)
				if network == "tcp" {
					r.listen = must(net.Listen("tcp", "127.0.0.1:0"))
				}
				addr := r.start(policytest.Compile(b, site+c.policy)).listen.Addr().String()
				b.ReportAllocs()
				for b.Loop() {
					mta := must(miltertest.Dial(network, addr))
					must(mta.Connect(stranger))
					wantReply(b, must(mta.Send(text, sender, "b@example.org")).Reply, accepted)
					_ = mta.Close()
				}
			})
		}
	}
}

// BenchmarkUnansweredPacket has the MTA write twice before it reads, as sendmail
// does. It takes 40 ms if the first write is not acknowledged at once.
func BenchmarkUnansweredPacket(b *testing.B) {
	r := newRig(b)
	r.listen = must(net.Listen("tcp", "127.0.0.1:0"))
	mta := r.start(policytest.Compile(b, site)).connect(stranger)
	for b.Loop() {
		must(mta.Mail(sender))
		_ = mta.Flush()
		wantReply(b, must(mta.Rcpt("b@example.org")), accepted)
	}
}

func BenchmarkRecipients(b *testing.B) {
	for _, count := range []int{100, 1000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			mta := serve(b, `message.junk_to = "{local}+Junk@{domain}"
rule = [{ action = "junk" }]`).connect(stranger)
			to := make([]string, count)
			for i := range to {
				to[i] = fmt.Sprintf("user%d@example.org", i)
			}
			for b.Loop() {
				wantReply(b, must(mta.Send(letter, sender, to...)).Reply, accepted)
			}
		})
	}
}

func BenchmarkBody(b *testing.B) {
	for _, megabytes := range []int{20, 200} {
		b.Run(fmt.Sprint(megabytes, "MB"), func(b *testing.B) {
			mta, text := serve(b, byBody).connect(stranger), sized(megabytes<<20)
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				wantReply(b, must(mta.Send(text, sender, "b@example.org")).Reply, accepted)
			}
		})
	}
}
