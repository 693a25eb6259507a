// Package miltertest plays the MTA's side of the milter protocol, for tests, the
// demo and benchmarks.
//
// It behaves as Postfix does: it leaves out the events that the milter declines,
// holds back those that need no reply until one that does, and applies the
// milter's edits to its copy of the message. It shares no code with the server,
// and unlike go-milter's client it will send events in any order.
package miltertest

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	gomilter "github.com/d--j/go-milter"
)

// Accepted is the reply to what the milter does not refuse.
const Accepted = "250 2.0.0 Ok"

const (
	timeout   = time.Minute
	maxPacket = 1 << 20
)

// Terms are what an MTA offers, or what the milter has taken of that.
type Terms struct {
	Version  uint32
	Actions  gomilter.OptAction
	Protocol gomilter.OptProtocol
}

// Everything is the offer of today's Postfix and sendmail.
func Everything() Terms { return Terms{6, 0x1ff, 0x1fffff} }

// Client is an SMTP client, as the MTA describes it.
type Client struct {
	IP    string // empty: unknown
	Name  string // empty: none that is confirmed
	Helo  string
	Login string
	TLS   bool
	Port  int // the MTA's own
}

// MTA is one connection to a milter. Its replies are those that an SMTP client
// would get. It is not safe for concurrent use.
type MTA struct {
	// Terms are those agreed.
	Terms Terms
	// QueueID is told to the milter once it has accepted a recipient.
	QueueID string
	// Version, if set, is the macro v: "8.17.1" from sendmail, "Postfix 3.7.11".
	Version string

	conn       net.Conn
	in         *bufio.Reader
	out        *bufio.Writer
	client     Client
	sender     string
	recipients []string
}

// Dial connects to a milter and offers it Everything.
func Dial(network, address string) (*MTA, error) {
	conn, err := net.DialTimeout(network, address, timeout)
	if err != nil {
		return nil, err
	}
	return Negotiate(conn, Everything())
}

// Negotiate takes over a connection, and closes it on an error.
func Negotiate(conn net.Conn, offer Terms) (*MTA, error) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetNoDelay(false) // as sendmail leaves it
	}
	m := &MTA{conn: conn, in: bufio.NewReaderSize(conn, 1024), out: bufio.NewWriterSize(conn, 16<<10), QueueID: "4Q1TEST"}
	words, _ := binary.Append(nil, binary.BigEndian, offer)
	m.Packet('O', string(words))
	code, data, err := m.receive()
	if err == nil && code != 'O' {
		err = fmt.Errorf("the answer is a %q packet", code)
	}
	if err == nil {
		_, err = binary.Decode([]byte(data), binary.BigEndian, &m.Terms)
	}
	if err == nil && (m.Terms.Actions&^offer.Actions != 0 || m.Terms.Protocol&^offer.Protocol != 0) {
		err = errors.New("it asks for more than was offered")
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("negotiating with the milter: %w", err)
	}
	return m, nil
}

// Connect announces a client and its HELO. A second call is as after XCLIENT.
func (m *MTA) Connect(c Client) (reply string, err error) {
	m.client = c
	host, name, where := c.Name, c.Name, "U"
	if c.Name == "" {
		host, name = "["+c.IP+"]", "unknown"
	}
	if strings.Contains(c.IP, ":") {
		where = "6\xc0\x00" + terminate("IPv6:"+c.IP)
	} else if c.IP != "" {
		where = "4\xc0\x00" + terminate(c.IP)
	}
	m.Macros('C', "{client_name}", name, "{daemon_port}", strconv.Itoa(c.Port), "v", m.Version)
	reply, err = m.event('C', terminate(host)+where, gomilter.OptNoConnect, gomilter.OptNoConnReply)
	if reply != Accepted {
		return reply, err
	}
	if c.TLS {
		m.Macros('H', "{tls_version}", "TLSv1.3")
	}
	return m.event('H', terminate(c.Helo), gomilter.OptNoHelo, gomilter.OptNoHeloReply)
}

// Mail begins a message. Addresses are given without angle brackets.
func (m *MTA) Mail(sender string, parameters ...string) (reply string, err error) {
	m.sender, m.recipients = sender, nil
	if m.client.Login != "" {
		m.Macros('M', "{auth_authen}", m.client.Login)
	} else {
		m.Macros('M')
	}
	return m.event('M', terminate("<"+sender+">")+terminate(parameters...), gomilter.OptNoMailFrom, gomilter.OptNoMailReply)
}

// Rcpt asks about a recipient.
func (m *MTA) Rcpt(recipient string, parameters ...string) (reply string, err error) {
	if len(m.recipients) > 0 {
		m.Macros('R', "i", m.QueueID)
	}
	reply, err = m.event('R', terminate("<"+recipient+">")+terminate(parameters...), gomilter.OptNoRcptTo, gomilter.OptNoRcptReply)
	if reply == Accepted {
		m.recipients = append(m.recipients, recipient)
	}
	return reply, err
}

// Abort gives up the message.
func (m *MTA) Abort() error {
	m.Packet('A', "")
	return m.Flush()
}

// Close ends the session in good order.
func (m *MTA) Close() error {
	m.Packet('Q', "")
	return errors.Join(m.Flush(), m.conn.Close())
}

// Macros queues names and values for the event with that code.
func (m *MTA) Macros(event byte, pairs ...string) { m.Packet('D', string(event)+terminate(pairs...)) }

// Packet queues any packet. An error shows at the next Flush or reply.
func (m *MTA) Packet(code byte, data string) {
	if m.out.Available() < len(data)+5 {
		_ = m.conn.SetDeadline(time.Now().Add(timeout))
	}
	_, _ = m.out.Write(append(binary.BigEndian.AppendUint32(m.out.AvailableBuffer(), uint32(len(data)+1)), code))
	_, _ = m.out.WriteString(data)
}

// Flush sends what is queued.
func (m *MTA) Flush() error {
	return errors.Join(m.conn.SetDeadline(time.Now().Add(timeout)), m.out.Flush())
}

func (m *MTA) event(code byte, data string, declined, unanswered gomilter.OptProtocol) (reply string, err error) {
	if m.Terms.Protocol&declined != 0 {
		return Accepted, nil
	}
	m.Packet(code, data)
	if m.Terms.Protocol&unanswered != 0 {
		return Accepted, nil
	}
	answer, text, err := m.receive()
	if err != nil {
		return "", err
	}
	if answer == 'c' {
		return Accepted, nil
	}
	return refusal(answer, text)
}

func refusal(code byte, data string) (reply string, err error) {
	switch code {
	case 'y':
		return strings.ReplaceAll(strings.TrimSuffix(data, "\x00"), "%%", "%"), nil
	case 't':
		return "451 4.7.1 Service unavailable - try again later", nil
	case 'r':
		return "550 5.7.1 Command rejected", nil
	default:
		return "", fmt.Errorf("the milter sent an unexpected %q packet", code)
	}
}

func (m *MTA) receive() (code byte, data string, err error) {
	if m.out.Buffered() > 0 {
		if err := m.Flush(); err != nil {
			return 0, "", err
		}
	}
	var head [5]byte
	if _, err := io.ReadFull(m.in, head[:]); err != nil {
		return 0, "", err
	}
	length := binary.BigEndian.Uint32(head[:])
	if length == 0 || length > maxPacket {
		return 0, "", fmt.Errorf("the milter sent a packet of %d bytes", length)
	}
	rest := make([]byte, length-1)
	_, err = io.ReadFull(m.in, rest)
	return head[4], string(rest), err
}

// terminate makes C strings.
func terminate(texts ...string) string {
	if len(texts) == 0 {
		return ""
	}
	return strings.Join(texts, "\x00") + "\x00"
}
