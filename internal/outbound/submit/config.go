// Package submit hands the mail that Postern writes itself, notices and
// reports, to the MTA. A message is first made safe in a folder, the spool, and
// stays there until the MTA has taken it, so neither a restart nor an MTA that
// is down loses one.
//
// A message's file is named after its key. It is written in tmp, waits in
// waiting, and leaves an empty file in sent, which keeps a second message with
// that key from going out. Whoever holds the lock on a waiting file may send
// it, so any number of processes can share a spool.
package submit

import (
	"cmp"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Config is an alias of [config.Submit].
type Config = config.Submit

// Spool is a folder of messages, and the server that they are for.
type Spool struct {
	dir        string
	host, port string
	hostname   string // ours
}

// Compile checks c, and makes no file. The policy file is in dir.
func Compile(c config.Submit, hostname, dir string, p *tomlfile.Problems) *Spool {
	server := cmp.Or(c.Server, "127.0.0.1:25")
	host, port, err := net.SplitHostPort(server)
	number, portErr := strconv.ParseUint(port, 10, 16)
	ip, isIP := address.ParseIP(host)
	switch {
	case err != nil || portErr != nil || number == 0 || ip.IsUnspecified() || !isIP && !address.ValidDomain(host):
		p.Addf(c.At("server"), `submit.server %q is not HOST:PORT, as in "127.0.0.1:25"`, server)
	case isIP:
		host = ip.String()
	case address.Domain(host) == "localhost": // one family, so that Source is sure
		host = "127.0.0.1"
	default:
		host = address.Domain(host)
	}
	return &Spool{dir: cmp.Or(string(c.Spool), filepath.Join(dir, "spool")), host: host, port: port, hostname: hostname}
}

// Source returns the address that the server will see us come from. It is known
// only if the server is given by an address of this machine.
func (s *Spool) Source() (netip.Addr, bool) {
	ip, err := netip.ParseAddr(s.host)
	switch {
	case err != nil:
		return netip.Addr{}, false
	case ip.IsLoopback() && ip.Is4():
		return netip.AddrFrom4([4]byte{127, 0, 0, 1}), true
	case ip.IsLoopback() || isOwn(ip):
		return ip, true
	default:
		return netip.Addr{}, false
	}
}

func isOwn(ip netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // if they cannot be read, none is known to be ours
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == ip
	})
}
