package cli

import (
	"io"
	"os"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/inspect/replay"
	"github.com/postern/postern/internal/mail/address"
)

type replayCommand struct {
	Inputs    []string `arg:"" optional:"" name:"input" help:"Decision logs, mbox files or Maildirs. Default: standard input."`
	Recipient []string `sep:"none" placeholder:"ADDR" help:"Whom the mail in a mailbox was for. Default: as its headers say."`
	Examples  uint     `short:"n" default:"3" help:"How many recipients to list for each change; 0 for all."`
	historyFlags
}

func (c *replayCommand) Run(env *environment) error {
	var recipients []address.Address
	err := eachRecipient(c.Recipient, func(text string) error {
		a, err := explain.ParseRecipient(text)
		recipients = append(recipients, a)
		return err
	})
	if err != nil {
		return err
	}
	var inputs []string
	if c.wanted() {
		err = c.alone(c.Inputs)
	} else {
		inputs, err = env.inputs(c.Inputs)
	}
	if err != nil {
		return err
	}
	return env.withPolicy(func(s *setup.Setup) error {
		progress := newProgress(env.stderr, time.Now())
		run := replay.New(s, replay.Options{
			Recipients: recipients,
			Examples:   int(c.Examples),
			Progress:   func(messages int) { progress.show(time.Now(), messages) },
		})
		if c.wanted() {
			if err := c.readInto(env, run.Log(env.ctx)); err != nil {
				return err
			}
		}
		report, err := replayAll(env, run, inputs)
		progress.clear()
		if err != nil {
			return err
		}
		return report.Write(env.stdout)
	})
}

func replayAll(env *environment, run *replay.Run, inputs []string) (*replay.Report, error) {
	for _, path := range inputs {
		info, err := os.Stat(path)
		if err == nil && info.IsDir() {
			err = run.Maildir(env.ctx, path)
		} else {
			err = env.readEach([]string{path}, func(in io.Reader) error { return run.File(env.ctx, inputName(path), in) })
		}
		if err != nil {
			return nil, err
		}
	}
	return run.Finish()
}
