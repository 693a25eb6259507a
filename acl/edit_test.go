package acl_test

import (
	"fmt"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
)

func TestNothingIsVouchedForInAHeaderThatIsTooLarge(t *testing.T) {
	key, err := dkim.GenerateKey(dkim.Ed25519, 0)
	if err != nil {
		t.Fatal(err)
	}
	pem, _ := key.PEM()
	tooLarge := func(c *door.Content) { c.HeaderTooLarge = true }
	for _, results := range []string{"true", "false"} {
		p := policytest.LoadWith(t, site+junkTo+`message.authentication_results = `+results+`
sign = [{ domain = "example.org", selector = "a", key = "k.pem" }]
external_relay = [{ name = "mx2", networks = "`+backup+`" }]`, map[string]string{"k.pem": string(pem)}, setup.Options{}).Policy
		tell(t, p, story{mail{door: door.LocalMilter, header: "From: ann@example.org", content: tooLarge}, "accept"})

		r := mail{client: backup, content: tooLarge}.send(p)
		equal(t, "removed by name", fmt.Sprint(r.RemoveNames), "[Authentication-Results]")
		equal(t, "on top", r.Add.Get("Authentication-Results"), "mx.example.org; none")
	}
}
