package milter

import (
	"net"
	"syscall"
)

// acknowledger returns a function that has the kernel acknowledge at once what
// has come in on a TCP connection. If it fails, only speed is lost.
func acknowledger(conn net.Conn) func() {
	socket, ok := conn.(syscall.Conn)
	if _, isTCP := conn.LocalAddr().(*net.TCPAddr); !ok || !isTCP {
		return func() {}
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return func() {}
	}
	return func() {
		_ = raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1)
		})
	}
}
