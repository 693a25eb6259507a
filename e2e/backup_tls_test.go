package e2e_test

import (
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

func TestBackupDrainChecksThePrimary(t *testing.T) {
	w := newRemoteWorld(t)
	w.postfix()
	backup := w.Postfix(lab.PostfixConfig{Wiring: []string{"backup-tls.cf"}, Settings: strings.Join([]string{
		"smtp_tls_CAfile = " + w.caFile,
		"transport_maps = inline:{right.example=drain:[good.mx.example]:25, wrong.example=drain:[misnamed.mx.example]:25}",
	}, "\n")})
	expectOutcomes(t, backup, map[string]string{"right": "status=sent", "wrong": "status=deferred .*certificate not verified"})
}
