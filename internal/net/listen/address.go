package listen

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"syscall"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

const (
	addressExamples = `"inet:127.0.0.1:10040" or "unix:/run/postern/socket"`

	// The kernel's field also holds a final NUL.
	maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1
)

// Address is a place to listen, in the words of package net.
type Address struct {
	Network string // "unix", "tcp4", "tcp6", or "tcp" for a name or for both families
	Name    string // an absolute path, or host:port
}

// String returns the address as a configuration file gives it.
func (a Address) String() string {
	if a.Network == "unix" {
		return "unix:" + a.Name
	}
	return "inet:" + a.Name
}

func (a Address) anyPort() bool {
	return a.Network != "unix" && strings.HasSuffix(a.Name, ":0")
}

// Loopback reports whether a is a TCP address that only this machine can reach.
func (a Address) Loopback() bool {
	at, err := netip.ParseAddrPort(a.Name)
	return err == nil && at.Addr().IsLoopback()
}

func parseAddress(entry tomlfile.Entry) (Address, error) {
	switch kind, rest, _ := strings.Cut(entry.Text, ":"); {
	case kind == "inet":
		return parseInet(rest)
	case kind == "unix" && rest != "":
		path := entry.Pos.Resolve(rest)
		if len(path) > maxSocketPath {
			return Address{}, fmt.Errorf("the path %s is %d bytes long, and a socket's can be %d at most", path, len(path), maxSocketPath)
		}
		return Address{"unix", path}, nil
	}
	return Address{}, errors.New("an address looks like " + addressExamples)
}

func parseInet(hostPort string) (Address, error) {
	host, digits, err := net.SplitHostPort(hostPort)
	if err != nil {
		return Address{}, errors.New(`write inet:HOST:PORT, such as "inet:127.0.0.1:10040" or "inet:[::1]:10040"`)
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return Address{}, errors.New("the port must be a number from 0 to 65535")
	}
	network, host, err := parseHost(host)
	return Address{network, net.JoinHostPort(host, strconv.FormatUint(port, 10))}, err
}

// parseHost names the family, because on plain "tcp" Go would take 0.0.0.0 to
// mean IPv6 as well.
func parseHost(host string) (network, canonical string, err error) {
	ip, err := netip.ParseAddr(host)
	switch {
	case err == nil && ip.Unmap().Is4():
		return "tcp4", ip.Unmap().String(), nil
	case err == nil:
		return "tcp6", ip.String(), nil
	case host == "" || host == "*":
		return "tcp", "", nil
	case strings.EqualFold(host, "localhost"):
		return "tcp4", "127.0.0.1", nil
	case strings.Trim(host, "0123456789.") != "" && address.ValidDomain(host):
		return "tcp", address.Domain(host), nil
	}
	return "", "", fmt.Errorf("%q is neither an IP address nor a host name", host)
}
