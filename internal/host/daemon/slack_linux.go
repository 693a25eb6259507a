package daemon

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// How late the kernel may end a timed sleep.
const (
	kernelSlack = 50 * time.Microsecond
	daemonSlack = 500 * time.Microsecond
)

// relaxTimers lets sleeps end along with other work. While any goroutine runs, Go's
// monitor thread sleeps 20 µs at a time, and beside a busy MTA those wakings are
// many of a daemon's context switches. More slack would slow a daemon under full
// load, where a thread also naps before it takes another's work.
//
// It leaves an operator's own setting, such as systemd's TimerSlackNSec. In a program
// that is built with cgo it fails, and only speed is lost.
func relaxTimers() {
	slack, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
	if err == nil && time.Duration(slack) == kernelSlack {
		// Threads that start later inherit it.
		_, _, _ = syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(daemonSlack), 0)
	}
}
