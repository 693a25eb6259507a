package spf

import (
	"strings"
	"testing"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/authres"
)

func TestAResultWithoutACheckNamesNoIdentity(t *testing.T) {
	r := Result{Query: Query{Sender: address.Parse("ann@example.org")}, Outcome: mailauth.None.Because("the client is trusted")}
	if got := authres.Field("mx", r.Method()).Value; !strings.Contains(got, "spf=none") || strings.Contains(got, "smtp.") {
		t.Errorf("Authentication-Results:%s", got)
	}
	if got := r.Field().Value; strings.Contains(got, "identity") {
		t.Errorf("Received-SPF:%s", got)
	}
}
