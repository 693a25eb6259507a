//go:build bench

package bench

import (
	"bufio"
	"io"
	"net"
	"os"
	"syscall"

	gomilter "github.com/d--j/go-milter"

	"github.com/postern/postern/internal/testkit/proctest"
)

// emptyCommand makes the test binary a server, so that it has a process of its own.
const emptyCommand = "empty-doors"

// emptyDoors starts a policy server and a milter that decide nothing. They show
// what it costs just to be asked.
func (r *run) emptyDoors(at doors) *proctest.Process {
	self, err := os.Executable()
	must(r.t, err)
	p := r.Start(self, emptyCommand, at.network, at.policy, at.milter)
	p.WaitListening(at.network, at.policy)
	return p
}

func serveEmptyDoors(at doors) error {
	syscall.Umask(0) // for Postfix to reach unix sockets
	faults := make(chan error)
	for _, door := range []struct {
		addr  string
		serve func(net.Listener) error
	}{{at.milter, serveMilter}, {at.policy, serveDunno}} {
		listener, err := net.Listen(at.network, door.addr)
		if err != nil {
			return err
		}
		go func() { faults <- door.serve(listener) }()
	}
	return <-faults
}

func serveDunno(listener net.Listener) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			for lines := bufio.NewScanner(conn); lines.Scan(); {
				if len(lines.Bytes()) == 0 {
					_, _ = io.WriteString(conn, "action=DUNNO\n\n") // the next read tells
				}
			}
			_ = conn.Close()
		}()
	}
}

// serveMilter asks for the events that milterd does, and answers the same ones.
func serveMilter(listener net.Listener) error {
	return gomilter.NewServer(
		gomilter.WithMilter(func() gomilter.Milter { return emptyMilter{} }),
		gomilter.WithAction(gomilter.OptAddHeader),
		gomilter.WithProtocols(gomilter.OptNoReplies&^gomilter.OptNoRcptReply|gomilter.OptNoData|gomilter.OptNoEOH|gomilter.OptNoUnknown),
	).Serve(bufferingListener{listener})
}

// emptyMilter reads the message and adds a header, as milterd does for DMARC.
type emptyMilter struct{ gomilter.NoOpMilter }

func (emptyMilter) EndOfMessage(m gomilter.Modifier) (*gomilter.Response, error) {
	return gomilter.RespAccept, m.InsertHeader(0, "Authentication-Results", "mx.example.org; none")
}

// bufferingListener spares go-milter its two system calls for each packet.
type bufferingListener struct{ net.Listener }

func (l bufferingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return bufferedConn{conn, bufio.NewReaderSize(conn, 16<<10)}, nil
}

type bufferedConn struct {
	net.Conn
	in *bufio.Reader
}

func (c bufferedConn) Read(p []byte) (int, error) { return c.in.Read(p) }
