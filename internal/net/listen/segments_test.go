package listen

import (
	"net"
	"syscall"
	"testing"
)

// Postfix sizes its buffers by what this call tells it.
func TestOnlyAMilterAsksForSmallSegments(t *testing.T) {
	for spec, wantSmall := range map[*Spec]bool{mustCompile(t, "", anyPort): false, mustCompile(t, "", anyPort).ForMilter(): true} {
		mta := dial(t, start(t, spec, Server{Handle: greet}).Addr(), "")
		socket, err := mta.Conn.(*net.TCPConn).SyscallConn()
		if err != nil {
			t.Fatal(err)
		}
		var size int
		_ = socket.Control(func(fd uintptr) { size, err = syscall.GetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG) })
		if err != nil || (size <= 4096) != wantSmall {
			t.Errorf("segments of %d bytes (%v); want small ones: %v", size, err, wantSmall)
		}
	}
}
