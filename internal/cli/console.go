package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/term"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/console/users"
	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/safetext"
	"github.com/postern/postern/internal/task"
)

type consoleCommand struct {
	User struct {
		Add    userAddCommand    `cmd:"" help:"Add a user. The password is read from the terminal or from standard input."`
		Remove userRemoveCommand `cmd:"" help:"Remove a user, which ends the user's sessions."`
		List   userListCommand   `cmd:"" help:"List the users."`
	} `cmd:"" help:"Keep the people who may log in to the console."`
}

// withUsers loads no table, so that a user can be removed while a database is down.
func (e *environment) withUsers(o setup.Options, work func(users.Directory) error) error {
	s, err := setup.Connect(e.config, o)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	return work(users.Directory{Values: s.Store})
}

type userAddCommand struct {
	Name string `arg:"" help:"The name to log in with."`
	// Kong would split "" into no domains, and so give a script's empty variable the whole site.
	Domain   []string `sep:"none" placeholder:"DOMAIN" help:"Show only this domain's mail; may be repeated (default: the whole site)."`
	More     []string `arg:"" optional:"" name:"domain" help:"More domains, after --domain."`
	ReadOnly bool     `help:"Let the user look, but change nothing."`
}

func (c *userAddCommand) Run(env *environment) error {
	if len(c.Domain) == 0 && len(c.More) > 0 {
		return errors.New("give one name; domains follow --domain, and the password is never an argument")
	}
	var domains []string
	for _, flag := range append(c.Domain, c.More...) {
		domains = append(domains, strings.Split(flag, ",")...)
	}
	user, err := users.New(c.Name, domains)
	if err != nil {
		return err
	}
	user.ReadOnly = c.ReadOnly
	taken := fmt.Errorf("the user %q exists already; to change the password or the rights, remove the user first", user.Name)

	return env.withUsers(setup.Options{}, func(directory users.Directory) error {
		_, found, err := directory.Get(env.ctx, time.Now(), user.Name)
		if found {
			return taken
		}
		if err != nil {
			return err
		}
		password, err := env.readPassword()
		if err != nil {
			return err
		}
		user.Hash, err = users.HashPassword(password)
		if err != nil {
			return err
		}
		added, err := directory.Add(env.ctx, time.Now(), user)
		if !added {
			return cmp.Or(err, taken)
		}
		_, err = fmt.Fprintf(env.stdout, "added %q, who may %s %s\n", user.Name, rightsOf(user), domainsOf(user))
		return err
	})
}

func rightsOf(u users.User) string {
	if u.ReadOnly {
		return "see"
	}
	return "see and change"
}

func domainsOf(u users.User) string {
	return cmp.Or(safetext.Line(strings.Join(u.Domains, ", ")), "all domains")
}

func (e *environment) readPassword() (string, error) {
	if !isTerminal(e.stdin) {
		data, err := io.ReadAll(io.LimitReader(e.stdin, 8<<10))
		if err != nil {
			return "", fmt.Errorf("reading the password: %w", err)
		}
		text, err := textfile.Decode(data)
		return strings.TrimRight(text, "\r\n"), err
	}
	password, err := e.askUnseen("Password: ")
	if err != nil {
		return "", err
	}
	again, err := e.askUnseen("The same again: ")
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

// askUnseen reads a line from the terminal without showing it.
func (e *environment) askUnseen(prompt string) (string, error) {
	terminal := int(e.stdin.(*os.File).Fd())
	before, err := term.GetState(terminal)
	if err != nil {
		return "", err
	}
	// Ctrl-C must not leave the terminal without its echo.
	interrupted, stop := signal.NotifyContext(e.ctx, os.Interrupt)
	defer stop()
	fmt.Fprint(e.stderr, prompt)
	defer fmt.Fprintln(e.stderr)
	var line []byte
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() { done <- err }()
		defer task.Recover("reading a password", &err)
		line, err = term.ReadPassword(terminal)
	}()
	select {
	case err := <-done:
		return string(line), err
	case <-interrupted.Done():
		return "", errors.Join(errors.New("no user was added"), term.Restore(terminal, before))
	}
}

type userRemoveCommand struct {
	Name string `arg:"" help:"The user's name."`
}

func (c *userRemoveCommand) Run(env *environment) error {
	return env.withUsers(setup.Options{}, func(directory users.Directory) error {
		found, err := directory.Remove(env.ctx, time.Now(), c.Name)
		if err != nil {
			return err
		}
		if !found {
			return fmt.Errorf("there is no user %q; `postern console user list` lists them", c.Name)
		}
		_, err = fmt.Fprintf(env.stdout, "removed %q\n", users.Spell(c.Name))
		return err
	})
}

type userListCommand struct{}

func (userListCommand) Run(env *environment) error {
	return env.withUsers(setup.Options{ReadOnly: true}, func(directory users.Directory) error {
		all, err := directory.All(env.ctx, time.Now())
		if err != nil {
			return err
		}
		if len(all) == 0 {
			_, err = fmt.Fprintln(env.stdout, "there are no users; `postern console user add NAME` adds one")
			return err
		}
		table := tabwriter.NewWriter(env.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NAME\tMAY\tDOMAINS\tADDED")
		for _, u := range all {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", safetext.Line(u.Name), rightsOf(u), domainsOf(u), localTime(u.Added))
		}
		return table.Flush()
	})
}
