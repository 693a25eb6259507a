package policyd

import (
	"errors"
	"io"
	"log/slog"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/postern/postern/acl"
	"github.com/postern/postern/internal/testkit/policytest"
)

func readAll(source io.Reader) (requests []request, err error) {
	for r := newReader(source); ; {
		next, err := r.next()
		if err != nil {
			return requests, err
		}
		requests = append(requests, *next)
	}
}

func TestLargestRequest(t *testing.T) {
	room := maxRequest - len(postfixAsks(atRcpt, "helo_name="))
	r := newReader(strings.NewReader(postfixAsks(atRcpt, "helo_name="+strings.Repeat("x", room)) + postfixAsks(atData, "") +
		postfixAsks(atRcpt, "helo_name="+strings.Repeat("x", room+1))))
	if got, err := r.next(); err != nil || len(got.helo) != room {
		t.Fatalf("the largest request: %v", err)
	}
	if cap(r.pending) != usualRequest {
		t.Errorf("the connection keeps %d bytes", cap(r.pending))
	}
	if got, err := r.next(); err != nil || got.helo != "" {
		t.Fatalf("the next request: %+v, %v", got, err)
	}
	if _, err := r.next(); err == nil {
		t.Error("one byte more was read too")
	}
}

func TestManyLinesAreNotKeptForTheNextRequest(t *testing.T) {
	r := newReader(strings.NewReader(strings.Repeat("a=\n", 10_000) + postfixAsks(atRcpt, "helo_name=last")))
	if got, err := r.next(); err != nil || got.helo != "last" {
		t.Fatalf("got %+v, %v", got, err)
	}
	if _, err := r.next(); !errors.Is(err, io.EOF) || cap(r.lines) > usualLines {
		t.Errorf("got %v, and the connection keeps room for %d lines", err, cap(r.lines))
	}
}

// FuzzRequests checks that the way in which bytes arrive changes nothing, and that
// whatever is read gets one line back, which lets only a trusted peer relay.
func FuzzRequests(f *testing.F) {
	f.Add(postfixAsks(atRcpt, "recipient=a@other.example sasl_username=ann") + postfixAsks(atRcpt, "recipient=a@other.example"))
	f.Add(postfixAsks(atRcpt, "recipient=void@example.org queue_id=") + postfixAsks(atData, "recipient_count=2 policy_context=9") + postfixAsks(atEndOfMessage, "size=101"))
	f.Add(eximAsks(atRcpt, "prdr=yes command="+b64("RCPT TO:<postmaster> NOTIFY=NEVER")+" recipient="+b64("void@example.org")) +
		eximAsks(atPRDR, "passed=1 dkim=,,,,,,,, check=YQ==,,, recipients="+b64(`"void"@example.org, b\`)+" headers="+b64("To: a\n b")))
	f.Add("request=smtpd_access_policy\nprotocol_state=RC")
	f.Add("\x16\x03\x01\x00\n\n")
	policy := policytest.Compile(f, basePolicy+postfixRules)
	oneLine := regexp.MustCompile(`\Aaction=[^\r\n\x00]+\n\n\z`)

	f.Fuzz(func(t *testing.T, input string) {
		requests, _ := readAll(strings.NewReader(input))
		if dripped, _ := readAll(iotest.OneByteReader(strings.NewReader(input))); !reflect.DeepEqual(requests, dripped) {
			t.Fatalf("at once: %+v\nbyte by byte: %+v", requests, dripped)
		}
		s := newService(&Server{Policy: func() *acl.Policy { return policy }, Log: slog.New(slog.DiscardHandler)})
		var caller postfixCaller
		for _, r := range requests {
			var answer string
			if r.exim != nil {
				answer = s.exim.answer(t.Context(), time.Now(), &r).String()
			} else {
				answer = string(appendAction(nil, s.postfix.answer(t.Context(), time.Now(), &caller, &r)))
			}
			relays := strings.HasPrefix(answer, "action=OK") || strings.HasPrefix(answer, "action=relay")
			trusted := r.login != "" || r.envelope().Peer.IP.String() == "192.0.2.1"
			if !oneLine.MatchString(answer) || relays && (!trusted || r.stage != atRcpt) {
				t.Fatalf("%+v got %q", r, answer)
			}
		}
	})
}
