package greylist

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/statetest"
)

var (
	t0       = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	defaults = Compile(nil, new(tomlfile.Problems))
)

func from(client, spfDomain, sender string) Attempt {
	return Attempt{
		Client: netip.MustParseAddr(client), SPFDomain: spfDomain,
		Sender: address.ParseUnquoted(sender), Recipient: address.Parse("bob@example.org"),
	}
}

func TestClientKeys(t *testing.T) {
	for _, c := range []struct{ client, spfDomain, want string }{
		{"192.0.2.1", "", "192.0.2.0/24"},
		{"::ffff:192.0.2.200", "", "192.0.2.0/24"},
		{"2001:db8:0:1:2:3:4:5", "", "2001:db8:0:1::/64"},
		{"192.0.2.1", "Example.NET.", "example.net"},
		{"2001:db8::1", "example.net", "example.net"},
	} {
		if got := from(c.client, c.spfDomain, "a@example.net").Triplet().Client; got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

// The senders of a row share a key, and no two rows do.
func TestSenderKeys(t *testing.T) {
	for want, locals := range map[string]string{
		"ann": "ann Ann ann+news prvs=0123abcdef=ann PRVS=9876FEDCBA=Ann prvs=ann=0123abcdef prvs=ann/0123abcdef " +
			"prvs=1234xyz=ann msprvs1=19000AbCdEfGh=ann btv1==123abc45def==ann",
		"example.com=ann": "SRS0=HHH=TT=example.com=ann srs0=a+/b=2z=EXAMPLE.com=ann SRS0+x9Qz=AB=example.com=ann SRS0-x9Qz=AB=example.com=ann " +
			"SRS1=Zz1=fwd.example==HHH=TT=example.com=ann srs1=q=fwd.example=+HHH=TT=example.com=ann " +
			"SRS0=HHH=TT=example.com=prvs=0123abcdef=ann prvs=0123abcdef=SRS0=HHH=TT=example.com=ann",
		"example.com=bob":               "SRS0=HHH=TT=example.com=bob",
		"bounce-#":                      "bounce-1 bounce-4f2a9c BOUNCE-DEADBEEF bounce-abcd bounce-k3j5h2g8z9x7w6v4q1",
		"list-return-#-bob=example.org": "list-return-17-bob=example.org list-return-9912-bob=example.org",
		"#-#-#":                         "0100018f2a-9c1b-000000 0100018f77-abcd-000001",
		"#":                             "4f2a9c0d1e deadbeef",
		"bounces":                       "bounces+123-4f2a-bob=example.org bounces+SRS=x1Yz=AB",
		"a1":                            "a1",
		"a2":                            "a2",
		"user1":                         "user1",
		"ed.smith":                      "ed.smith",
		"srs0=broken":                   "srs0=broken",
	} {
		for local := range strings.FieldsSeq(locals) {
			if got := from("192.0.2.1", "", local+"@example.net").Triplet().Sender; got != want+"@example.net" {
				t.Errorf("%s: got %q, want %q", local, got, want)
			}
		}
	}
	if got := from("192.0.2.1", "", "").Triplet().Sender; got != "<>" {
		t.Errorf("the null sender is %q", got)
	}
}

func FuzzSenderKey(f *testing.F) {
	for _, seed := range []string{"", "prvs=0123abcdef=a", "SRS1=h=f==h=t=d=l", "bounce-12ab+x", "prvs=a/0123abcdef"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, local string) {
		if key := untagged(local); len(key) > len(local) {
			t.Errorf("%q grew to %q", local, key)
		}
	})
}

func expect(t *testing.T, judge func(context.Context, time.Time, Attempt, state.Periods) (state.Standing, error), after time.Duration, a Attempt, want state.Reason) {
	t.Helper()
	standing, err := judge(t.Context(), t0.Add(after), a, defaults)
	if waits := want == state.FirstAttempt || want == state.TooEarly; err != nil || standing.Reason != want || standing.Passes() == waits {
		t.Errorf("%+v: got %q, %v; want %q", a, standing.Reason, err, want)
	}
}

func TestRetryIsKnownAgain(t *testing.T) {
	g := New(statetest.New(t))
	first, retry := from("192.0.2.1", "example.net", "bounce-12ab@example.net"), from("2001:db8::1", "example.net", "bounce-34cd@example.net")
	expect(t, g.Peek, 0, first, state.FirstAttempt)
	expect(t, g.Check, 0, first, state.FirstAttempt)
	expect(t, g.Check, time.Minute, retry, state.TooEarly)
	expect(t, g.Check, 5*time.Minute, from("203.0.113.1", "", "bounce-12ab@example.net"), state.FirstAttempt)
	expect(t, g.Check, 5*time.Minute, retry, state.Retried)
	expect(t, g.Check, 5*time.Minute, Attempt{}, state.NoClient)
}

func TestConfig(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]any{
		``:                              state.Periods{Delay: 5 * time.Minute, RetryWindow: 2 * day, Remember: 35 * day},
		`delay = "1s", remember = "1d"`: state.Periods{Delay: time.Second, RetryWindow: 2 * day, Remember: day},
		`delay = "3d"`:                  "f:1: greylist.retry_window (2d) must be longer than delay (3d), or no retry could pass",
		`remember = "0s"`:               "f:1: greylist.remember must be more than zero",
	} {
		var problems tomlfile.Problems
		var rule struct {
			Greylist config.GreylistTimes `toml:"greylist"`
		}
		tomlfile.Parse("f", []byte("greylist = {"+text+"}"), &rule, &problems)
		var got any = Compile(&rule.Greylist, &problems)
		if err := problems.Err(); err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %v", text, got)
		}
	}
}
