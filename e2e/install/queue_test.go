package install_test

import (
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestQueueMetricsCountMailForOurDomains(t *testing.T) {
	l := lab.New(t)
	proctest.Find(t, "jq", "jq")
	backup := l.Postfix(lab.PostfixConfig{NextHop: lab.NewIP() + ":25"}) // where nothing listens
	file := l.WriteFile("queue.prom", "")
	measure := func() string {
		l.Run(t, "env", "MAIL_CONFIG="+backup.Dir, "../../contrib/prometheus/postfix-queue-metrics", file, "Example.org")
		text, err := os.ReadFile(file)
		must(t, err)
		return string(text)
	}
	if text := measure(); strings.Contains(text, "{") || !strings.Contains(text, "\npostfix_queue_read_timestamp_seconds ") {
		t.Errorf("with an empty queue:\n%s", text)
	}

	start := time.Now().Unix()
	for _, recipient := range []string{"a@example.org", "b@EXAMPLE.org", "c@other.example"} {
		lab.Dial(t, "127.0.0.1", backup.Addr).Send(lab.Message("Waits"), "a@example.net", recipient).Expect("250")
	}
	proctest.WaitFor(t, "three deferred messages", func() bool {
		return strings.Count(l.Run(t, "postqueue", "-c", backup.Dir, "-j"), `"deferred"`) == 3
	})
	text := measure()
	oldest := regexp.MustCompile(`\npostfix_queue_oldest_arrival_timestamp_seconds\{queue="deferred"\} (\d+)\n`).FindStringSubmatch(text)
	if oldest == nil || !strings.Contains(text, "\n"+`postfix_queue_messages{queue="deferred"} 2`+"\n") {
		t.Fatalf("with two messages of ours:\n%s", text)
	}
	if arrival, _ := strconv.ParseInt(oldest[1], 10, 64); arrival < start || arrival > time.Now().Unix() {
		t.Errorf("the oldest arrived at %d, but was sent at %d", arrival, start)
	}

	if l.Command("env", "MAIL_CONFIG=/nonexistent", "../../contrib/prometheus/postfix-queue-metrics", file, "example.org").Run() == nil {
		t.Error("it succeeded without a queue")
	}
	if kept, _ := os.ReadFile(file); string(kept) != text {
		t.Errorf("a failed run left:\n%s", kept)
	}
}
