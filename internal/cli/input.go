package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/decisions"
)

// withPolicy runs work on the policy file, with state that it cannot change.
func (e *environment) withPolicy(work func(*setup.Setup) error) error {
	return e.withOptions(setup.Options{Plugins: e.plugins, ReadOnly: true}, work)
}

func (e *environment) withOptions(options setup.Options, work func(*setup.Setup) error) error {
	s, err := setup.Load(e.config, options)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	return work(s)
}

const standardInput = "-"

func (e *environment) open(path string) (io.ReadCloser, error) {
	if path == standardInput {
		return io.NopCloser(e.stdin), nil
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a folder; name a file in it", path)
	}
	return os.Open(path)
}

func inputName(path string) string {
	if path == standardInput {
		return "standard input"
	}
	return path
}

// inputs gives the files that were named, or else standard input.
func (e *environment) inputs(paths []string) ([]string, error) {
	switch {
	case len(paths) > 0:
		return paths, nil
	case isTerminal(e.stdin):
		return nil, errors.New("name a file to read, or pipe one in, as from journalctl")
	default:
		return []string{standardInput}, nil
	}
}

// readEach hands each input to read, and names the one that fails.
func (e *environment) readEach(paths []string, read func(io.Reader) error) error {
	paths, err := e.inputs(paths)
	if err != nil {
		return err
	}
	for _, path := range paths {
		in, err := e.open(path)
		if err != nil {
			return err
		}
		err = read(in)
		_ = in.Close()
		if err != nil {
			return fmt.Errorf("%s: %w", inputName(path), err)
		}
	}
	return nil
}

// readLogs hands each mail in the logs to each.
func (e *environment) readLogs(paths []string, each func(*decisions.Mail)) (*decisions.Log, error) {
	log := decisions.NewLog(each)
	if err := e.readEach(paths, log.Read); err != nil {
		return nil, err
	}
	return log, log.Finish()
}
