package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern/postern/internal/testkit/miltertest"
)

// mta stands where Postfix would, and prints what it is told.
type mta struct {
	out io.Writer
	dir string // has the daemons' sockets
}

type mail struct {
	client         miltertest.Client
	sender, header string
	recipients     []rcpt
}

type rcpt struct{ address, want string }

func (m *mta) begin(c miltertest.Client, sender string) {
	login := ""
	if c.Login != "" {
		login = " logs in as " + c.Login + " and"
	}
	fmt.Fprintf(m.out, "   %s%s sends from %s\n", c.IP, login, sender)
}

// answered prints a daemon's answer, which must start with want.
func (m *mta) answered(command, daemon, answer, want string) error {
	fmt.Fprintf(m.out, "     %-23s %s: %s\n", command, daemon, answer)
	if !strings.HasPrefix(answer, want) {
		return fmt.Errorf("%s: %s said %q, not %s", command, daemon, answer, want)
	}
	return nil
}

// askPolicyd makes one request, as in Postfix's SMTPD_POLICY_README.
func (m *mta) askPolicyd(c miltertest.Client, sender, recipient, want string) error {
	conn, err := net.Dial("unix", filepath.Join(m.dir, "policyd.sock"))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	m.begin(c, sender)
	fmt.Fprintf(conn, "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=%s\nhelo_name=%s\nsasl_username=%s\nsender=%s\nrecipient=%s\n\n",
		c.IP, c.Helo, c.Login, sender, recipient)
	line, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		return err
	}
	return m.answered("RCPT "+recipient, "policyd", strings.TrimPrefix(strings.TrimSpace(line), "action="), want)
}

// send passes a message through the milter, which must leave it with wantCopies.
func (m *mta) send(message mail, want string, wantCopies ...string) error {
	result, err := m.askMilter(message)
	if err != nil {
		return err
	}
	m.begin(message.client, message.sender)
	for i, r := range message.recipients {
		err = errors.Join(err, m.answered("RCPT "+r.address, "milterd", result.RcptReplies[i], r.want))
	}
	fmt.Fprintf(m.out, "     | %s\n", message.header)
	err = errors.Join(err, m.answered("end of data", "milterd", result.Reply, want))
	if len(result.Recipients) > 0 {
		fmt.Fprintf(m.out, "     delivered to %s\n", strings.Join(result.Recipients, ", "))
	}
	if !slices.Equal(result.Recipients, wantCopies) {
		err = errors.Join(err, fmt.Errorf("the message went to %v, not to %v", result.Recipients, wantCopies))
	}
	return err
}

func (m *mta) askMilter(message mail) (miltertest.Result, error) {
	milter, err := miltertest.Dial("unix", filepath.Join(m.dir, "milterd.sock"))
	if err != nil {
		return miltertest.Result{}, err
	}
	defer func() { _ = milter.Close() }()
	if _, err := milter.Connect(message.client); err != nil {
		return miltertest.Result{}, err
	}
	var recipients []string
	for _, r := range message.recipients {
		recipients = append(recipients, r.address)
	}
	return milter.Send(message.header+"\n\nHello.\n", message.sender, recipients...)
}
