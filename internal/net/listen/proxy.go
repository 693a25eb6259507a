package listen

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"

	"github.com/pires/go-proxyproto"
)

// Sections are those of HAProxy's "The PROXY protocol, Versions 1 & 2".
const (
	headerTimeout = 5 * time.Second // section 2 asks for at least 3 s
	maxV1Length   = 107             // section 2.1
	v2FixedLength = 16              // section 2.2; its last two bytes count the rest
)

var (
	errHungUp   = errors.New("the peer hung up without a word")
	errNoHeader = errors.New("the connection does not begin with a PROXY header")
)

// proxiedConn reports the addresses from a PROXY header. Nothing past the header
// was read, so reads and writes go straight to the socket.
type proxiedConn struct {
	*net.TCPConn
	client, server *net.TCPAddr
}

func (c *proxiedConn) RemoteAddr() net.Addr { return c.client }
func (c *proxiedConn) LocalAddr() net.Addr  { return c.server }

// unwrap reads the PROXY header. It returns conn itself when the balancer speaks
// for no client, as in a health check.
func unwrap(conn *net.TCPConn, timeout time.Duration) (net.Conn, error) {
	if err := conn.SetReadDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	client, server, err := readHeader(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, fmt.Errorf("no whole PROXY header came within %v", timeout)
	} else if err != nil {
		return nil, err
	}
	if err := conn.SetReadDeadline(time.Time{}); err != nil {
		return nil, err
	}
	if client == nil {
		return conn, nil
	}
	return &proxiedConn{conn, client, server}, nil
}

// readHeader returns no addresses for v2 LOCAL and v1 UNKNOWN, whatever they
// carry (sections 2.1 and 2.2).
func readHeader(r io.Reader) (client, server *net.TCPAddr, err error) {
	raw, err := frameHeader(r)
	if err != nil {
		return nil, nil, err
	}
	header, err := proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(raw), len(raw)))
	if err != nil {
		return nil, nil, err
	}
	if header.Command.IsLocal() {
		return nil, nil, nil
	}
	client, server, ok := header.TCPAddrs()
	if !ok {
		return nil, nil, errors.New("the PROXY header is not that of a TCP client")
	}
	return client, server, nil
}

// frameHeader reads a header's bytes and no more. The library cannot be given
// the socket: it reads ahead, and refuses a v1 header that comes in two segments.
func frameHeader(r io.Reader) ([]byte, error) {
	// Five bytes tell the versions apart. Version 1 has no length, and so is read bytewise.
	raw, err := readMore(r, make([]byte, 0, maxV1Length), len(proxyproto.SIGV1))
	switch {
	case len(raw) == 0 && !errors.Is(err, os.ErrDeadlineExceeded):
		return nil, errHungUp
	case bytes.HasPrefix(proxyproto.SIGV1, raw):
		for err == nil && raw[len(raw)-1] != '\n' && len(raw) < maxV1Length {
			raw, err = readMore(r, raw, 1)
		}
	case bytes.HasPrefix(proxyproto.SIGV2, raw):
		if err == nil {
			raw, err = frameV2(r, raw)
		}
	default:
		return nil, errNoHeader
	}
	return raw, err
}

func frameV2(r io.Reader, raw []byte) ([]byte, error) {
	raw, err := readMore(r, raw, v2FixedLength-len(raw))
	if err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint16(raw[v2FixedLength-2:])
	switch {
	case !bytes.HasPrefix(raw, proxyproto.SIGV2):
		return nil, errNoHeader
	case length > proxyproto.MaxV2HeaderSize:
		return nil, fmt.Errorf("the PROXY header is longer than %d bytes", proxyproto.MaxV2HeaderSize)
	}
	return readMore(r, raw, int(length))
}

func readMore(r io.Reader, raw []byte, n int) ([]byte, error) {
	raw = slices.Grow(raw, n)
	n, err := io.ReadFull(r, raw[len(raw):len(raw)+n])
	if err != nil {
		err = fmt.Errorf("the PROXY header is cut short: %w", err)
	}
	return raw[:len(raw)+n], err
}
