package proctest

import (
	"net"
	"os"
	"strings"
	"testing"
)

func TestStopEndsChildrenToo(t *testing.T) {
	p := Start(t, "sh", "-c", `"$0" 600 & echo $!; wait`, Find(t, "sleep", "coreutils"))
	p.WaitOutput("\n")
	child := strings.TrimSpace(p.Output())
	p.Stop()
	WaitFor(t, "the child to end", func() bool {
		stat, err := os.ReadFile("/proc/" + child + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
}

func TestWaitGivesStatusAndBothStreams(t *testing.T) {
	p := Start(t, "sh", "-c", "echo out; echo err >&2; exit 3")
	if err := p.Wait(); err == nil || err.Error() != "exit status 3" {
		t.Errorf("Wait() = %v, want exit status 3", err)
	}
	if got := p.Output(); got != "out\nerr\n" {
		t.Errorf("Output() = %q", got)
	}
}

func TestFreeAddrCanBeListenedOn(t *testing.T) {
	addr := FreeAddr(t)
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	if !Listening("tcp", addr) {
		t.Errorf("%s is not seen to be listening", addr)
	}
}
