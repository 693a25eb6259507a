package alert

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/outbound/submit"
	"github.com/postern/postern/internal/state/locks"
	"github.com/postern/postern/internal/testkit/statetest"
)

func TestAFloodOfLocksSendsABoundedNumberOfAlerts(t *testing.T) {
	spool := submit.Compile(config.Submit{}, "mx.example.org", t.TempDir(), new(tomlfile.Problems))
	a := Alerter{To: address.Parse("abuse@example.org"), Hostname: "mx.example.org", Spool: spool, Counters: statetest.New(t)}
	for hour, want := range []int{20, 40} {
		for n := range 30 {
			if err := a.Send(t.Context(), locks.New(fmt.Sprint("user", n), time.Now().Add(time.Duration(hour)*2*time.Hour), time.Hour)); err != nil {
				t.Fatal(err)
			}
		}
		if got, err := spool.Waiting(); got != want || err != nil {
			t.Errorf("%d alerts wait, want %d: %v", got, want, err)
		}
	}
}

func TestALoginStaysTextInTheCommandThatUnlocksIt(t *testing.T) {
	for _, login := range []string{"ann@example.org", "o'brien $(echo x); `echo y`", "--config=x", "~ann *"} {
		_, command, _ := strings.Cut(describe(locks.Lock{Value: login, Login: true}, "mx"), "postern unlock ")
		got, err := exec.Command("sh", "-c", "printf %s "+command).Output()
		if err != nil || string(got) != login && string(got) != "--"+login {
			t.Errorf("the shell reads %q as %q: %v", command, got, err)
		}
	}
}
