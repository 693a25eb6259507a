//go:build !linux

package milter

import "net"

// acknowledger has nothing to offer where there is no TCP_QUICKACK.
func acknowledger(net.Conn) func() { return func() {} }
