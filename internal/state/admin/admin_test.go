package admin

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/statetest"
)

var t0 = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

// transcript collects what commands print, and their errors.
type transcript struct{ strings.Builder }

func (out *transcript) ran(err error) {
	if err != nil {
		out.WriteString("error: " + err.Error() + "\n")
	}
}

func TestCounterCommands(t *testing.T) {
	ctx, store, now := t.Context(), statetest.New(t), t0.Add(10*time.Minute)
	out := new(transcript)
	out.ran(Top(ctx, out, store, now, "", 20))
	for value, used := range map[string]int64{"ann": 97, "eve\n\x1b[2J\tx": 3} {
		_, err := store.Take(ctx, t0, state.Counter{Rule: "per login", Value: value}, state.Limit{Max: 100, Per: time.Hour}, used)
		out.ran(err)
	}
	ann := state.Counter{Rule: "per login", Value: "Ann"}
	out.ran(Top(ctx, out, store, now, "per login", 1))
	out.ran(Top(ctx, out, store, now, "", 0))
	out.ran(Show(ctx, out, store, now, ann))
	out.ran(Reset(ctx, out, store, now, ann))
	out.ran(Reset(ctx, out, store, now, ann))
	const want = `nothing is counted at present
USED  MAX  PER  RULE       VALUE
97    100  1h   per login  ann
error: cannot list 0 counters; ask for 1 or more
rule:   per login
value:  ann
used:   97 of 100 per 1h
eases:  in 50m
clears: in 50m
reset "per login" for "ann", which stood at 97
error: the rule "per login" has counted nothing for "Ann"; ` + "`postern state top`" + ` lists what is counted
`
	if out.String() != want {
		t.Errorf("got:\n%s", out)
	}

	out.Reset()
	out.ran(Top(ctx, out, store, now, "", 20))
	if text := out.String(); !strings.Contains(text, "eve") || strings.Count(text, "\n") != 2 || strings.ContainsAny(text, "\x1b\t") {
		t.Errorf("a client's text did not stay text: %q", text)
	}
}

func TestImportIsAllOrNothing(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"whitelist_clients":       "example.net\n192.0.2 # a pool\n",
		"whitelist_recipients":    "abuse@\n",
		"whitelist_clients.local": "example.com\n192.0.2.999\n",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	store, out := statetest.New(t), new(transcript)
	run := func(paths ...string) {
		out.ran(ImportPostgrey(t.Context(), out, store, t0, paths))
		keys, err := store.Keys(t.Context(), t0, "greylist")
		out.ran(err)
		out.WriteString("stored: [" + strings.Join(keys, " ") + "]\n")
	}
	run("whitelist_clients", "whitelist_clients.local")
	run("whitelist_clients", "missing")
	run("whitelist_clients", "whitelist_recipients")
	const want = `error: whitelist_clients.local:2: "192.0.2.999": not an IP address or network
nothing was imported
stored: []
error: open missing: no such file or directory
stored: []
whitelist_clients: imported 2 as clients
whitelist_recipients: imported 1 as recipients
stored: [allow]
`
	if out.String() != want {
		t.Errorf("got:\n%s", out)
	}
}
