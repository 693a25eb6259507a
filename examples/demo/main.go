// Command demo shows Postern's main job, without root or an MTA. It starts the
// built policyd and milterd on postern.toml, asks them what Postfix would, and
// prints their answers. It fails if one is not what its story says.
// With -console, it serves the web console on a week of made-up mail.
package main

import (
	"context"
	_ "embed"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

//go:embed postern.toml
var policy string

func main() {
	bin := flag.String("bin", "bin", "the folder that holds policyd and milterd")
	console := flag.Bool("console", false, "serve the web console")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	var err error
	if *console {
		err = runConsole(ctx, os.Stdout, *bin)
	} else {
		err = run(ctx, os.Stdout, *bin, policy)
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

const patience = time.Minute

func run(ctx context.Context, out io.Writer, bin, policy string) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	dir, err := os.MkdirTemp("", "postern-demo")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	config := filepath.Join(dir, "postern.toml")
	if err := os.WriteFile(config, []byte(policy), 0o600); err != nil {
		return err
	}
	for _, name := range []string{"policyd", "milterd"} {
		stop, failed := startDaemon(ctx, filepath.Join(bin, name), config)
		if failed != nil {
			return failed
		}
		defer func() { err = errors.Join(err, stop()) }()
	}

	fmt.Fprintln(out, "policyd and milterd are running on examples/demo/postern.toml. These are their answers.")
	for i, s := range scenes() {
		fmt.Fprintf(out, "\n%d. %s\n", i+1, s.title)
		if err := s.play(&mta{out: out, dir: dir}); err != nil {
			return fmt.Errorf("%s: %w", s.title, err)
		}
	}
	fmt.Fprintln(out, "\nEach answer was as told. The head of that file shows how to ask for the reasons.")
	return nil
}
