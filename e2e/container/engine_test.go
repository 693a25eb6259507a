package container_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// The addresses of examples/container/compose.yaml.
const (
	gatewayIP = "172.30.25.1"
	postfixIP = "172.30.25.2"
	posternIP = "172.30.25.3"

	neighbourIP = "172.30.25.128" // some other container
)

// engine does what Docker would do for compose.yaml's service "postern".
type engine struct {
	image
	state, policies string // the volumes
	runtimeState    string
}

// newEngine gives Postern a network of its own. The sandbox's end of it has
// Postfix's address first, which is thus the one that Postfix connects from.
func newEngine(t *testing.T, i image) *engine {
	t.Helper()
	proctest.Find(t, "runc", "runc")
	run(t, "sh", "-ec", `
		ip netns add postern
		ip link add mail type veth peer name eth0 netns postern
		ip address add $1/24 dev mail
		ip address add $0/24 dev mail
		ip address add $3/24 dev mail
		ip link set mail up
		ip -n postern address add $2/24 dev eth0
		ip -n postern link set lo up
		ip -n postern link set eth0 up
		ip -n postern route add default via $0`, gatewayIP, postfixIP, posternIP, neighbourIP)
	t.Cleanup(func() { run(t, "sh", "-ec", "ip link delete mail; ip netns delete postern") })

	e := &engine{image: i, state: t.TempDir(), policies: t.TempDir(), runtimeState: t.TempDir()}
	must(t, os.Chmod(e.policies, 0o755))
	// A new volume takes the owner and mode of the image's folder.
	run(t, "cp", "-a", i.root+"/var/lib/postern/.", e.state)
	return e
}

// container is a running container. Its process is runc, which passes signals on.
type container struct {
	*proctest.Process
	engine *engine
	id     string
}

func (e *engine) runc(args ...string) *exec.Cmd {
	return exec.Command("runc", append([]string{"--root", e.runtimeState}, args...)...)
}

// start runs the image's own command as its own user, with no capability and a read-only root.
func (e *engine) start(t *testing.T) container {
	t.Helper()
	var uid, gid int
	_, err := fmt.Sscanf(e.Config.User, "%d:%d", &uid, &gid)
	if err != nil || uid == 0 || gid == 0 {
		t.Fatalf("the image's user is %q", e.Config.User)
	}
	quote := func(list []string) []byte {
		text, _ := json.Marshal(list) // strings cannot fail
		return text
	}
	bundle := t.TempDir()
	must(t, os.WriteFile(bundle+"/config.json", fmt.Appendf(nil, `{
		"ociVersion": "1.0.2",
		"root": {"path": %q, "readonly": true},
		"process": {"user": {"uid": %d, "gid": %d}, "args": %s, "env": %s, "cwd": %q, "capabilities": {}, "noNewPrivileges": true},
		"mounts": [
			{"destination": "/proc", "type": "proc", "source": "proc"},
			{"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
			{"destination": "/tmp", "type": "tmpfs", "source": "tmpfs", "options": ["mode=1777"]},
			{"destination": "/etc/postern", "source": %q, "options": ["bind", "ro"]},
			{"destination": "/var/lib/postern", "source": %q, "options": ["bind"]}
		],
		"linux": {"namespaces": [
			{"type": "pid"}, {"type": "ipc"}, {"type": "uts"}, {"type": "mount"}, {"type": "network", "path": "/run/netns/postern"}
		]}
	}`, e.root, uid, gid, quote(slices.Concat(e.Config.Entrypoint, e.Config.Cmd)), quote(e.Config.Env), e.Config.WorkingDir,
		e.policies, e.state), 0o600))

	// The id names a cgroup, which the whole machine shares.
	id := "postern-test-" + rand.Text()
	process := proctest.StartCmd(t, e.runc("run", "--bundle", bundle, id))
	t.Cleanup(func() { _ = e.runc("delete", "--force", id).Run() }) // it is gone if it has ended by itself
	return container{process, e, id}
}

// exec is docker exec.
func (c container) exec(command ...string) (string, error) {
	output, err := c.engine.runc(append([]string{"exec", c.id}, command...)...).CombinedOutput()
	return string(output), err
}

// signal is docker kill --signal.
func (c container) signal(t *testing.T, name string) {
	t.Helper()
	must(t, c.engine.runc("kill", c.id, name).Run())
}

// expectHealth runs the image's health check.
func (c container) expectHealth(t *testing.T, healthy bool, says string) {
	t.Helper()
	test := c.engine.Config.Healthcheck.Test
	if len(test) < 2 || test[0] != "CMD" {
		t.Fatalf("the health check %q needs a shell", test)
	}
	output, err := c.exec(test[1:]...)
	if (err == nil) != healthy {
		t.Errorf("the health check ended with %v, and healthy should be %t", err, healthy)
	}
	expect(t, output, says)
}
