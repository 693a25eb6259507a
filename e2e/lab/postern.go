package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"testing"
)

// binVar names a folder of commands that are already built.
const binVar = "POSTERN_BIN"

// Program is one of Postern's daemons.
type Program string

// The daemons. Serve is "postern serve", which runs all that the policy names.
const (
	Policyd Program = "policyd"
	Milterd Program = "milterd"
	Relayd  Program = "relayd"
	Serve   Program = "postern"
)

// Sections that put a door on its usual port, to end a policy with.
const (
	PolicydAlone = "\n[policyd]\nlisten = \"inet:127.0.0.1:10040\"\n"
	MilterdAlone = "\n[milterd]\nlisten = \"inet:127.0.0.1:10041\"\n"
	BothDoors    = PolicydAlone + MilterdAlone
)

// Postern is one policy file and the daemons that run on it.
type Postern struct {
	IP     string // takes the place of 127.0.0.1 in its listeners
	Config string // the policy file's path

	lab     *Lab
	daemons map[Program]*Daemon
}

// Postern writes a policy into a folder of its own, and starts nothing yet.
func (l *Lab) Postern(policy string) *Postern {
	l.t.Helper()
	p := &Postern{IP: NewIP(), lab: l, daemons: map[Program]*Daemon{}}
	p.Config = p.WritePolicy(policy)
	return p
}

// WritePolicy replaces the policy file and returns its path. It reloads nothing.
func (p *Postern) WritePolicy(policy string) string {
	p.lab.t.Helper()
	return p.WriteFile("postern.toml", p.Rewire(policy))
}

// WriteFile writes a file beside the policy, and returns its path.
func (p *Postern) WriteFile(name, text string) string {
	p.lab.t.Helper()
	return p.lab.WriteFile("postern-"+p.IP+"/"+name, text)
}

// The usual ports: 10025 for relayd, and 10040 up for policyd and milterd.
var (
	usualAddress         = regexp.MustCompile(`127\.0\.0\.1(\]?::?(?:10025|1004\d))\b`)
	usualSendmailAddress = regexp.MustCompile(`\b(1004\d@)127\.0\.0\.1\b`)
)

// Rewire moves Postern's usual ports on 127.0.0.1 to p.IP, in a policy or in an
// MTA's configuration. A nil Postern leaves the text as it is.
func (p *Postern) Rewire(text string) string {
	if p == nil {
		return text
	}
	return usualSendmailAddress.ReplaceAllString(usualAddress.ReplaceAllString(text, p.IP+"$1"), "${1}"+p.IP)
}

// Start starts daemons, or starts them again, and waits until they listen.
func (p *Postern) Start(programs ...Program) *Postern {
	t := p.lab.t
	t.Helper()
	for _, program := range programs {
		p.daemons[program] = &Daemon{p.lab.Start(Binary(t, program), p.Args(program)...)}
	}
	for _, program := range programs {
		p.daemons[program].WaitOutput(`"msg":"ready"`)
	}
	return p
}

// Args are the arguments that start a daemon on this policy.
func (p *Postern) Args(program Program) []string {
	if program == Serve {
		return []string{"serve", "--config", p.Config}
	}
	return []string{"--config", p.Config}
}

// Daemon returns the process that Start last started for program.
func (p *Postern) Daemon(program Program) *Daemon { return p.daemons[program] }

// Run runs a subcommand of postern on this policy, and returns its standard
// output. It must succeed; for one that may not, use Lab.Command and Binary.
func (p *Postern) Run(t testing.TB, args ...string) string {
	t.Helper()
	return p.lab.Run(t, Binary(t, Serve), append(args, "--config", p.Config)...)
}

// Binary returns the path of a command. Unless POSTERN_BIN names a folder that
// has them, the first call builds them all.
func Binary(t testing.TB, program Program) string {
	t.Helper()
	dir, err := binaries()
	must(t, err)
	return filepath.Join(dir, string(program))
}

var binaries = sync.OnceValues(func() (string, error) {
	if dir := os.Getenv(binVar); dir != "" {
		return dir, nil
	}
	root, err := checkout()
	if err != nil {
		return "", err
	}
	const dir = scratch + "/bin/"
	build := exec.Command("go", "build", "-o", dir, "./cmd/...")
	build.Dir, build.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the commands: %w\n%s", err, output)
	}
	return dir, nil
})
