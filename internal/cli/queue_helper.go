package cli

import (
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/postern/postern/internal/outbound/queue"
)

type queueHelperCommand struct {
	Listen    string `placeholder:"FILE" help:"Open this unix socket, on a host without systemd. Put it in a folder that only root can write to."`
	User      string `default:"postern" placeholder:"NAME" help:"The only user who may use the socket of --listen (default: ${default})."`
	MTA       string `placeholder:"NAME" help:"postfix, exim or sendmail (default: the one that is installed). Give it if the helper finds no MTA, or more than one."`
	MTAConfig string `placeholder:"PATH" help:"Postfix's configuration folder, or Exim's or sendmail's file, if it is not the usual one. A second Postfix instance needs this."`
}

func (c *queueHelperCommand) Run(env *environment) error {
	mta, err := queue.FindMTA(c.MTA, c.MTAConfig)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(env.ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	socket, err := c.socket()
	if err != nil {
		return err
	}
	helper := queue.Helper{MTA: mta, Log: slog.New(slog.NewJSONHandler(env.stderr, nil))}
	helper.Log.Info("ready", "socket", socket.Addr().String())
	return helper.Serve(ctx, socket)
}

func (c *queueHelperCommand) socket() (net.Listener, error) {
	if c.Listen == "" {
		return queue.Inherited()
	}
	return queue.Listen(c.Listen, c.User)
}
