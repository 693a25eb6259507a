package redisconn

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/testca"
)

func connect(t *testing.T, url string) *Client {
	t.Helper()
	client, err := New(url, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestSetsHashesAndStrings(t *testing.T) {
	ctx, server := t.Context(), redistest.Start(t)
	client, admin := connect(t, server.URL()), server.Client()
	set, hash := map[string]string{}, map[string]string{}
	for i := range 3 * pageSize {
		set[fmt.Sprint("user", i)], hash[fmt.Sprint("user", i)] = "", fmt.Sprint(i)
	}
	members := slices.Sorted(maps.Keys(hash))
	admin.HSet(ctx, "hash", hash)
	admin.SAdd(ctx, "set", members[1:])
	admin.Set(ctx, "string", "on", 0)

	if err := client.SAdd(ctx, "set", members[0]); err != nil {
		t.Error(err)
	}
	for key, want := range map[string]map[string]string{"set": set, "hash": hash, "missing": {}} {
		from, err := source.Redis(client).New(key, key == "hash")
		if err != nil {
			t.Fatal(err)
		}
		got, err := from.Read(ctx, source.Mark{})
		if err != nil || !maps.Equal(maps.Collect(got.Rows), want) {
			t.Errorf("%s is not read whole: %v", key, err)
		}
	}
	for _, c := range [][3]string{{"hash", "user7", "7"}, {"hash", "nobody", ""}, {"string", "", "on"}, {"missing", "x", ""}} {
		if got, err := client.Lookup(ctx, c[0], c[1]); err != nil || got != c[2] {
			t.Errorf("%q: got %q, %v", c, got, err)
		}
	}
	if _, err := client.Lookup(ctx, "set", "x"); err == nil || !strings.Contains(err.Error(), "WRONGTYPE") {
		t.Errorf("looking up in a set: %v", err)
	}
}

func TestPasswordsStayOutOfErrors(t *testing.T) {
	guarded := redistest.Start(t, "requirepass right")
	if err := connect(t, "redis://:right@"+guarded.Addr+"/1").SAdd(t.Context(), "k", "v"); err != nil {
		t.Error(err)
	}
	echoing := redistest.Start(t, `rename-command AUTH ""`, `rename-command HELLO ""`)
	password := strings.Repeat("hunter2", 30) // longer than Redis's echo
	for addr, want := range map[string]string{guarded.Addr: "WRONGPASS", echoing.Addr: "unknown command", proctest.FreeAddr(t): "refused"} {
		for _, url := range []string{"redis://:" + password + "@" + addr, "redis+sentinel://" + addr + "/mail?sentinel_password=" + password} {
			err := connect(t, url).SAdd(t.Context(), "k", "v")
			if text := fmt.Sprintf("%+v", err); !strings.Contains(text, addr) || !strings.Contains(text, want) || strings.Contains(text, "hunter2") {
				t.Errorf("got %s, want %s", text, want)
			}
		}
	}
}

func TestTLS(t *testing.T) {
	ca, port := testca.New(t), proctest.FreePort(t)
	cert, key := ca.Issue("localhost").Write(t, t.TempDir(), "redis")
	server := redistest.Start(t, fmt.Sprint("tls-port ", port), "tls-cert-file "+cert, "tls-key-file "+key, "tls-auth-clients no")
	url := fmt.Sprint("rediss://localhost:", port)
	if err := connect(t, url).SAdd(t.Context(), "k", "v"); err == nil || !strings.Contains(err.Error(), "unknown authority") {
		t.Errorf("an unknown issuer gave %v", err)
	}
	client := connect(t, url+"?ca_file="+ca.File()+"&cert_file="+cert+"&key_file="+key)
	if err := client.SAdd(t.Context(), "k", "v"); err != nil {
		t.Fatal(err)
	}
	server.Restart()
	proctest.WaitFor(t, "the client to recover", func() bool { return client.SAdd(t.Context(), "k", "v") == nil })
}

func TestHungSentinelIsPassedOver(t *testing.T) {
	group, hung := redistest.StartGroup(t), redistest.Start(t)
	hung.Suspend()
	client := connect(t, strings.Replace(group.URL(), "://", "://"+hung.Addr+",", 1))
	proctest.WaitFor(t, "the master to be found", func() bool { return client.SAdd(t.Context(), "k", "v") == nil })
	if !group.Master.Client().SIsMember(t.Context(), "k", "v").Val() {
		t.Error("the member did not reach the master")
	}
}
