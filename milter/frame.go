package milter

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"

	gomilter "github.com/d--j/go-milter"
)

// A packet is a length, and then that many bytes: a command and its data.
const (
	lengthSize = 4
	maxPacket  = 1 << 20
)

// The commands of an MTA, as in sendmail's mfdef.h.
const (
	cmdAbort        = 'A'
	cmdBody         = 'B'
	cmdConnect      = 'C'
	cmdMacros       = 'D'
	cmdEndOfMessage = 'E'
	cmdHelo         = 'H'
	cmdNextClient   = 'K'
	cmdHeader       = 'L'
	cmdMail         = 'M'
	cmdEndOfHeader  = 'N'
	cmdNegotiate    = 'O'
	cmdQuit         = 'Q'
	cmdRcpt         = 'R'
	cmdData         = 'T'
	cmdUnknown      = 'U'
)

// The edits of a milter, from the same file.
const (
	editAddRcpt         = '+'
	editAddRcptWithArgs = '2'
	editRemoveRcpt      = '-'
	editChangeFrom      = 'e'
	editInsertHeader    = 'i'
	editChangeHeader    = 'm'
	editReplaceBody     = 'b'
	editQuarantine      = 'q'
)

// packet is whole, with its length.
type packet []byte

func (p packet) command() byte { return p[lengthSize] }
func (p packet) data() []byte  { return p[lengthSize+1:] }

// readPacket returns a packet that is good until the next read from r. One that is too
// large for r goes into spare, if it fits. The error is io.EOF only between packets.
func readPacket(r *bufio.Reader, spare []byte) (packet, error) {
	head, err := r.Peek(lengthSize)
	if len(head) == 0 {
		return nil, err
	}
	if err != nil {
		return nil, cutShort(err)
	}
	length := binary.BigEndian.Uint32(head)
	if length == 0 || length > maxPacket {
		return nil, fmt.Errorf("not the milter protocol, or a packet over 1 MiB: it begins %q", head)
	}
	size := lengthSize + int(length)
	if size > r.Size() {
		p := slices.Grow(spare[:0], size)[:size]
		_, err := io.ReadFull(r, p)
		return p, cutShort(err)
	}
	p, err := r.Peek(size)
	if err == nil {
		_, err = r.Discard(size)
	}
	return p, cutShort(err)
}

func cutShort(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("in the middle of a packet: %w", err)
}

// offer reads the packet that opens a connection.
func (p packet) offer() (terms, error) {
	data := p.data()
	if p.command() != cmdNegotiate || len(data) < 12 {
		return terms{}, errors.New("not the milter protocol: the first packet is no negotiation")
	}
	word := func(i int) uint32 { return binary.BigEndian.Uint32(data[4*i:]) }
	if word(0) < 2 {
		return terms{}, fmt.Errorf("milter protocol version %d is too old", word(0))
	}
	return terms{word(0), gomilter.OptAction(word(1)), gomilter.OptProtocol(word(2))}, nil
}

// check refuses any later packet that could be misread.
func (p packet) check() error {
	data := p.data()
	var sound bool
	switch p.command() {
	case cmdAbort, cmdBody, cmdData, cmdEndOfHeader, cmdNextClient, cmdQuit, cmdUnknown:
		sound = true
	case cmdConnect:
		_, _, sound = p.client()
	case cmdMacros:
		sound = len(data) > 0
	case cmdHelo, cmdMail, cmdRcpt:
		sound = terminated(data)
	case cmdHeader:
		sound = terminated(data) && bytes.Count(data, []byte{0}) == 2
	case cmdEndOfMessage:
		// Neither MTA puts the last of the body here, and it must not pass unseen.
		sound = len(data) == 0
	default:
		return fmt.Errorf("not the milter protocol: unexpected command %q", p.command())
	}
	if !sound {
		return fmt.Errorf("not the milter protocol: malformed %q packet", p.command())
	}
	return nil
}

func terminated(data []byte) bool { return len(data) > 0 && data[len(data)-1] == 0 }

// text reads the first C string, and returns the rest as it is.
func (p packet) text() (first, rest string) {
	first, rest, _ = strings.Cut(strings.TrimSuffix(string(p.data()), "\x00"), "\x00")
	return first, rest
}

// appendTexts adds C strings. A NUL inside one would end it early, so it becomes a space.
func appendTexts(data []byte, texts ...string) []byte {
	for _, text := range texts {
		data = append(append(data, strings.ReplaceAll(text, "\x00", " ")...), 0)
	}
	return data
}

// path reads a MAIL or a RCPT.
func (p packet) path() (path, parameters string) {
	path, rest := p.text()
	return gomilter.RemoveAngle(path), strings.ReplaceAll(rest, "\x00", " ")
}

// client reads a connect: a host name and a family, and then a port and an address
// if the family has them. Only a client on the network has an ip.
func (p packet) client() (host string, ip netip.Addr, sound bool) {
	host, rest, _ := strings.Cut(string(p.data()), "\x00")
	if rest == "" {
		return "", ip, false
	}
	family := gomilter.ProtoFamily(rest[0])
	if family == gomilter.FamilyUnknown || len(rest) < 3 {
		return host, ip, family == gomilter.FamilyUnknown
	}
	addr, _, _ := strings.Cut(rest[3:], "\x00")
	switch family {
	case gomilter.FamilyInet:
		ip, _ = netip.AddrFromSlice(net.ParseIP(addr).To4())
	case gomilter.FamilyInet6:
		ip, _ = netip.AddrFromSlice(net.ParseIP(strings.TrimPrefix(addr, "IPv6:")))
	}
	return host, ip.Unmap(), ip.IsValid() || family == gomilter.FamilyUnix
}
