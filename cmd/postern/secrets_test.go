package main

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/redistest"
)

func TestSecretsOpenRealServers(t *testing.T) {
	redis, postgres := redistest.Start(t, "requirepass "+dbtest.Password), dbtest.Postgres(t)
	variables := []string{
		"POSTERN_CONFIG=postern.toml", "PASSWORD=" + dbtest.Password, "REDIS=" + redis.Addr,
		"POSTGRES=" + postgres.Addr, "HISTORY_URL=" + postgres.OwnersURL(),
	}
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata/servers",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, variables...)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"expand": expand, "record": record},
	})
}
