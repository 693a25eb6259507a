package checks

import (
	"strings"
	"testing"

	"github.com/postern/postern/check"
)

func TestPolicyActions(t *testing.T) {
	for action, want := range map[string]check.Result{
		"OK":                    {Action: "accept"},
		"1767614400":            {Action: "accept"},
		"dunno":                 {Action: "continue"},
		"DEFER_IF_REJECT maybe": {Action: "continue", Text: "maybe"},
		"PREPEND X-Seen: yes":   {Action: "continue", Header: []check.Field{{Name: "X-Seen", Value: " yes"}}},
		"REJECT 5.7.1 go away":  {Hit: true, Action: "reject", Text: "go away"},
		"550 5.7.23 SPF fail":   {Hit: true, Action: "reject", Text: "SPF fail"},
		"450 slow down":         {Hit: true, Action: "defer", Text: "slow down"},
		"DEFER":                 {Hit: true, Action: "defer"},
		"HOLD odd":              {Hit: true, Action: "hold", Text: "odd"},
		"DISCARD":               {Hit: true, Action: "discard"},
	} {
		expect(t, configure(t, Deps{}, at("policy", saying(t, "note=x\naction="+action+"\n\n"))), newMail(""), want)
	}
	for _, action := range []string{"", "REDIRECT a@example.net", "reject_unauth_destination", "PREPEND no colon", "250 fine"} {
		expectError(t, configure(t, Deps{}, at("policy", saying(t, "action="+action+"\n\n"))), newMail(""), `"`+action+`"`)
	}
}

func TestPolicyRequestIsUnquotedAsPostfixDoes(t *testing.T) {
	mail := newMail("")
	mail.Sender, mail.Recipient = "", `"a b"@example.net`
	for _, want := range []string{"\nsender=\n", "\nrecipient=a b@example.net\n", "\ninstance=m1\n"} {
		if got := policyRequest(mail); !strings.Contains(got, want) {
			t.Errorf("no %q in %q", want, got)
		}
	}
}
