package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"syscall"
)

// startDaemon returns once the daemon's log says that it is ready. It is killed when ctx ends.
func startDaemon(ctx context.Context, program, config string, command ...string) (stop func() error, err error) {
	cmd := exec.CommandContext(ctx, program, append(command, "--config", config)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the demo, which stops it
	log, err := cmd.StderrPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("%w; run `make demo` in the project's root, which builds it", err)
	}
	var said strings.Builder
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if strings.Contains(lines.Text(), `"msg":"ready"`) {
			drained := make(chan struct{})
			go func() {
				defer close(drained)
				_, _ = io.Copy(io.Discard, log)
			}()
			return func() error {
				_ = cmd.Process.Signal(syscall.SIGTERM) // Wait tells if it has ended already
				<-drained
				return cmd.Wait()
			}, nil
		}
		said.WriteString("\n" + lines.Text())
	}
	return nil, fmt.Errorf("%s did not start: %w%s", program, cmd.Wait(), said.String())
}
