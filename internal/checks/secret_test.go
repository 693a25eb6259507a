package checks

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
)

func TestAServiceGetsTheSecretsAndCannotShowThem(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusForbidden} {
		addr := startService(t, func(w http.ResponseWriter, r *http.Request) {
			token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
			if token != "hush-token" || r.URL.Path != "/hush-path" {
				t.Errorf("got %q at %s", token, r.URL)
			}
			w.WriteHeader(status)
			fmt.Fprintf(w, `{"hit":true,"text":"%s at %s"}`, token, r.URL.Path)
		})
		t.Setenv("SERVICE", "http://"+addr+"/hush-path")
		t.Setenv("TOKEN", "Bearer hush-token")
		c := configure(t, Deps{}, "type = 'http'\nurl.env = 'SERVICE'\nrequest_headers.Authorization.env = 'TOKEN'")
		result, err := c.Run(t.Context(), &check.Mail{})
		shown := fmt.Sprint(result, err, c.Failing())
		if strings.Contains(shown, "hush") || !strings.Contains(shown, "HIDDEN at /HIDDEN") || err != nil && !strings.Contains(shown, addr) {
			t.Errorf("status %d shows %s", status, shown)
		}
	}
}

func TestAPluginGetsItsSecretAndCannotShowIt(t *testing.T) {
	t.Setenv("TOKEN", "hush")
	plugin := check.Type{Name: "keyed", New: func(decode func(any) error) (check.Check, error) {
		var settings struct {
			Token string `toml:"token" secret:"true"`
		}
		err := decode(&settings)
		return nil, errors.Join(err, fmt.Errorf("%s is too short", settings.Token))
	}}
	var p tomlfile.Problems
	Build(config.Parse("p.toml", []byte("[check.x]\ntype = 'keyed'\ntoken.env = 'TOKEN'"), &p).Checks, Deps{}, []check.Type{plugin}, &p)
	if got := fmt.Sprint(p.Err()); got != "p.toml:1: keyed: HIDDEN is too short" {
		t.Errorf("got %s", got)
	}
}
