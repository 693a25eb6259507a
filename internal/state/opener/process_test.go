package opener_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/opener"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/statetest"
)

const racerVariable = "POSTERN_TEST_RACER_URL"

var raceLimit = state.Limit{Max: 500, Per: day}

func TestMain(m *testing.M) {
	if url := os.Getenv(racerVariable); url != "" {
		race(url)
		return
	}
	m.Run()
}

// race stands for a daemon with 16 clients. It starts on a byte of input, and
// never closes its store.
func race(url string) {
	store := opener.Open(config.State{URL: url}, opener.Options{}, new(tomlfile.Problems))
	fmt.Println("ready")
	_, _ = os.Stdin.Read(make([]byte, 1))
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			for range 25 {
				if usage, err := store.Take(context.Background(), t0, ann, raceLimit, 1); err != nil {
					fmt.Println("error:", err)
				} else if usage.Allowed {
					fmt.Println("allowed")
				}
			}
		})
	}
	wg.Wait()
	fmt.Println("finished")
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func TestTwoProcessesLetExactlyMaxThroughAndSurviveKill(t *testing.T) {
	onBothURLs(t, func(t *testing.T, url string) {
		var racers []*proctest.Process
		var starters []io.Writer
		for range 2 {
			cmd := exec.Command(os.Args[0])
			cmd.Env = append(os.Environ(), racerVariable+"="+url)
			stdin, err := cmd.StdinPipe()
			must(t, err)
			racer := proctest.StartCmd(t, cmd)
			racer.WaitOutput("ready")
			racers, starters = append(racers, racer), append(starters, stdin)
		}
		for _, starter := range starters {
			got(starter.Write([]byte{'\n'})).is(t, 1)
		}
		var output string
		for _, racer := range racers {
			racer.WaitOutput("finished")
			racer.Kill()
			output += racer.Output()
		}
		got(strings.Count(output, "error:"), nil).is(t, 0)
		got(int64(strings.Count(output, "allowed")), nil).is(t, raceLimit.Max)
		got(statetest.OpenReadOnly(t, url).Peek(t.Context(), t0, ann, raceLimit, 1)).is(t, refused(raceLimit.Max))
		got(statetest.Open(t, url).Take(t.Context(), t0, ann, raceLimit, 1)).is(t, refused(raceLimit.Max))
	})
}
