package main

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/historytest"
)

//go:embed console.toml
var consolePolicy string

// runConsole serves the console on a week of made-up mail until ctx ends. It leaves nothing behind.
func runConsole(ctx context.Context, out io.Writer, bin string) (err error) {
	dir, err := os.MkdirTemp("", "postern-demo")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	dns, err := dnstest.Listen("127.0.0.1:0", trafficZone()...)
	if err != nil {
		return err
	}
	defer dns.Close()
	addr, err := freeAddr()
	if err != nil {
		return err
	}
	config, postern := filepath.Join(dir, "postern.toml"), filepath.Join(bin, "postern")
	err = os.WriteFile(config, fmt.Appendf(nil, "%s\n[dns]\nservers = [%q]\n\n[console]\nlisten = \"inet:%s\"\n", consolePolicy, dns.Addr(), addr), 0o600)
	if err != nil {
		return err
	}

	password := strings.ToLower(rand.Text()[:12])
	for _, args := range []string{
		"console user add admin",
		"console user add customer --domain example.com",
		"contact block sales@example.org news.example",
		"contact allow example.org supplier.example",
	} {
		cmd := exec.CommandContext(ctx, postern, append(strings.Fields(args), "--config", config)...)
		cmd.Stdin = strings.NewReader(password + "\n")
		said, err := cmd.CombinedOutput()
		if err != nil {
			return fmt.Errorf("postern %s: %w\n%s", args, err, said)
		}
	}
	mail := trafficUntil(time.Now())
	fmt.Fprintf(out, "Sending a week of made-up mail, %d attempts, through examples/demo/console.toml.\n", len(mail))
	err = fill(ctx, config, mail)
	if err != nil {
		return err
	}

	stop, err := startDaemon(context.WithoutCancel(ctx), postern, config, "serve")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "\n  Open      http://%s/\n  User      admin, or customer, who sees only example.com\n  Password  %s\n\n", addr, password)
	fmt.Fprintln(out, "Search for bank.example, or for enquiry. No mail server runs, so no mail is held. Ctrl-C ends the demo.")
	<-ctx.Done()
	return stop()
}

func fill(ctx context.Context, config string, mail []historytest.Mail) error {
	s, err := setup.Load(config, setup.Options{})
	if err != nil {
		return err
	}
	return errors.Join(historytest.Fill(ctx, s, mail), s.Close())
}

func freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
