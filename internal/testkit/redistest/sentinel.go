package redistest

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/postern/postern/internal/testkit/proctest"
)

const masterName = "mail"

// Group is a master, its replica and a sentinel that promotes the replica when
// the master dies.
type Group struct {
	Master, Replica, Sentinel *Server
}

// StartGroup returns once a failover is possible.
func StartGroup(t testing.TB) *Group {
	t.Helper()
	g := &Group{Master: Start(t, "repl-diskless-sync-delay 0")}
	g.Replica = Start(t, "replicaof 127.0.0.1 "+g.Master.port)
	g.WaitReplicated()
	g.Sentinel = start(t, []string{
		"sentinel monitor " + masterName + " 127.0.0.1 " + g.Master.port + " 1",
		"sentinel down-after-milliseconds " + masterName + " 1000",
		"sentinel failover-timeout " + masterName + " 3000",
	}, "--sentinel")
	sentinel := redis.NewSentinelClient(&redis.Options{Addr: g.Sentinel.Addr})
	defer func() { _ = sentinel.Close() }()
	proctest.WaitFor(t, "the sentinel to know the replica", func() bool {
		replicas := sentinel.Replicas(t.Context(), masterName).Val()
		return len(replicas) == 1 && replicas[0]["master-link-status"] == "ok"
	})
	return g
}

// URL returns the group's redis+sentinel:// URL.
func (g *Group) URL() string { return "redis+sentinel://" + g.Sentinel.Addr + "/" + masterName }

// WaitReplicated waits until the replica has all that the master has now.
func (g *Group) WaitReplicated() {
	t := g.Master.t
	t.Helper()
	const channel = "replicated"
	master, replica := g.Master.Client(), g.Replica.Client()
	proctest.WaitFor(t, "the replica to connect", func() bool {
		return strings.Contains(replica.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	// A published message is replicated in order with the data, and leaves none.
	proctest.WaitFor(t, "the replica to catch up", func() bool {
		pipe := master.Pipeline()
		pipe.Publish(t.Context(), channel, "")
		acks := pipe.Do(t.Context(), "WAIT", 1, 200)
		_, err := pipe.Exec(t.Context())
		return err == nil && acks.Val() == int64(1)
	})
}
