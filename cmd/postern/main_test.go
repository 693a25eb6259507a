package main

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/historytest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"postern": main})
}

func TestCommands(t *testing.T) {
	dns := dnstest.Start(t, `example.net TXT "v=spf1 ip4:203.0.113.9 -all"`,
		// RFC 8463, appendix A.
		`*._domainkey.good.example TXT "v=DKIM1; k=ed25519; p=11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo="`,
		`*._domainkey.other.example TXT "v=DKIM1; k=ed25519; p=11qYAYKxCrfVS/7TyWQHOg7hcvPapiMlrwIaaPcHURo="`,
		`*._domainkey.revoked.example TXT "v=DKIM1; k=ed25519; p="`)
	ca := testca.New(t)
	ca.StartResponder()
	good, revoked := ca.Issue("mx.example.org"), ca.Issue("old.example.org")
	ca.SetAnswer(good, testca.Good)
	ca.SetAnswer(revoked, testca.Revoked)
	goodFile, _ := good.Write(t, t.TempDir(), "good")
	revokedFile, _ := revoked.Write(t, t.TempDir(), "revoked")
	variables := []string{
		"POSTERN_CONFIG=postern.toml", "DNS=" + dns.Addr(), "CLOSED=" + proctest.FreeAddr(t),
		"CA=" + ca.File(), "GOOD=" + goodFile, "REVOKED=" + revokedFile,
	}
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, variables...)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"expand": expand, "count": count, "sqlite": sqlite, "record": record},
	})
}

// expand FILE fills the script's variables into a file.
func expand(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}

// sqlite FILE SQL runs statements on a database, and makes it if need be.
func sqlite(ts *testscript.TestScript, _ bool, args []string) {
	db, err := sql.Open("sqlite", ts.MkAbs(args[0]))
	ts.Check(err)
	_, err = db.Exec(args[1])
	ts.Check(errors.Join(err, db.Close()))
}

// count RULE VALUE counts one message against a limit of 2 an hour, as a daemon would.
// With a third argument it counts that as a distinct value.
func count(ts *testscript.TestScript, _ bool, args []string) {
	s, err := setup.Load(ts.MkAbs("postern.toml"), setup.Options{})
	ts.Check(err)
	counter, limit := state.Counter{Rule: args[0], Value: args[1]}, state.Limit{Max: 2, Per: time.Hour}
	if len(args) > 2 {
		_, err = s.Store.TakeDistinct(context.Background(), time.Now(), counter, limit, args[2])
	} else {
		_, err = s.Store.Take(context.Background(), time.Now(), counter, limit, 1)
	}
	ts.Check(errors.Join(err, s.Close()))
}

// record TIME SENDER SUBJECT RECIPIENT... sends a message through the policy and into its history.
func record(ts *testscript.TestScript, _ bool, args []string) {
	s, err := setup.Load(ts.MkAbs("postern.toml"), setup.Options{})
	ts.Check(err)
	at, err := time.Parse(time.RFC3339, args[0])
	ts.Check(err)
	err = historytest.Fill(context.Background(), s, []historytest.Mail{{
		Time: at, Client: "203.0.113.9", Sender: args[1], Subject: args[2], Recipients: args[3:],
		QueueID: "Q" + at.Format("1504"), MessageID: at.Format("15@example.net"), Delivered: true,
	}})
	ts.Check(errors.Join(err, s.Close()))
}
