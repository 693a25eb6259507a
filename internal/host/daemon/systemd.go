package daemon

import (
	"net"
	"os"
	"time"
)

// notifySystemd tells a Type=notify unit of our state, as sd_notify(3) does.
// Failures are ignored: systemd shows them itself, as a start that times out.
func notifySystemd(state string) {
	path := os.Getenv("NOTIFY_SOCKET")
	if path == "" {
		return
	}
	conn, err := net.Dial("unixgram", path)
	if err != nil {
		return
	}
	defer func() { _ = conn.Close() }()
	_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
	_, _ = conn.Write([]byte(state))
}
