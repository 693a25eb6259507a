package milter

import "runtime"

// messageStack makes Go choose a stack of 32 KB, which verifying a signature needs.
const messageStack = 24 << 10

// growStack enlarges a new goroutine's stack while there is little on it. Left to
// itself it would double several times, and copy ever more frames each time: a tenth
// of the cost of a message.
//
//go:noinline
func growStack() {
	var frame [messageStack]byte
	runtime.KeepAlive(&frame)
}
