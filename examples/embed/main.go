// This program is a small SMTP server that asks Postern about all its mail, and
// writes what it accepts into a folder.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern"
)

var (
	config  = flag.String("config", "postern.toml", "the policy file")
	listen  = flag.String("listen", "127.0.0.1:2525", "where to listen")
	folder  = flag.String("folder", "mail", "where accepted mail goes")
	silence = flag.Duration("silence", 5*time.Minute, "how long a client may be silent")
)

func main() {
	flag.Parse()
	err := run()
	if err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := os.MkdirAll(*folder, 0o700)
	if err != nil {
		return err
	}
	policy, err := postern.Open(*config)
	if err != nil {
		return err
	}
	defer policy.Close()
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		return err
	}
	fmt.Println("listening on", listener.Addr())

	server := smtp.NewServer(smtp.BackendFunc(func(conn *smtp.Conn) (smtp.Session, error) {
		return newSession(policy, conn), nil
	}))
	server.Domain = "mx.example.org"
	server.WriteTimeout = time.Minute
	server.MaxRecipients = 1000
	server.MaxMessageBytes = 50 << 20 // Postern keeps all that it is given
	server.MaxLineLength = 1 << 20    // go-smtp applies it to the body too
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(impatientListener{listener}) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	draining, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	return server.Shutdown(draining)
}

// impatientListener hangs up on a silent client. After its own ReadTimeout, go-smtp
// would refuse the message for good, and run the rest of it as commands.
type impatientListener struct{ net.Listener }

func (l impatientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return impatientConn{conn}, nil
}

type impatientConn struct{ net.Conn }

func (c impatientConn) Read(p []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(*silence))
	n, err := c.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		_ = c.Close()
	}
	return n, err
}
