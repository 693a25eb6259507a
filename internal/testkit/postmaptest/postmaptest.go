// Package postmaptest runs the postmap that scripts/test-deps has unpacked, as
// the oracle for Postfix's kinds of table. It needs neither root nor a sandbox.
package postmaptest

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Postmap is the program with a main.cf of its own.
type Postmap struct {
	t         testing.TB
	root, dir string
}

// Answer is what postmap -q says of one key.
type Answer struct {
	Value  string
	Found  bool
	Failed bool   // the table could not say
	Stderr string // warnings, and the reason for a failure
}

// New prepares postmap. Each setting is a line of main.cf.
func New(t testing.TB, settings ...string) *Postmap {
	t.Helper()
	proctest.Needs(t, "postmap")
	p := &Postmap{t: t, root: Unpacked(), dir: t.TempDir()}
	_, err := os.Stat(p.root + "/etc/postfix/dynamicmaps.cf")
	if err != nil {
		t.Fatalf("Postfix and its tables are not unpacked; run make test-deps: %v", err)
	}
	lines := append([]string{
		"compatibility_level = 3.6",
		"myhostname = postmap.test",
		"inet_interfaces = 127.0.0.1",
		"inet_protocols = ipv4",
		"meta_directory = " + p.root + "/etc/postfix",
		"shlib_directory = " + p.root + "/usr/lib/postfix",
		// Postfix's own user and group are not on this machine, and any others will do.
		"mail_owner = daemon",
		"setgid_group = mail",
	}, settings...)
	WriteFile(t, filepath.Join(p.dir, "main.cf"), strings.Join(lines, "\n")+"\n")
	return p
}

// Unpacked returns the folder of the MTAs, stable or backports, that this run tests.
func Unpacked() string {
	userCache, _ := os.UserCacheDir() // if there is none, the folder is found missing
	cache := cmp.Or(os.Getenv("POSTERN_CACHE"), filepath.Join(userCache, "postern"))
	if os.Getenv("POSTERN_MTAS") == "backports" {
		return filepath.Join(cache, "mta-backports")
	}
	return filepath.Join(cache, "mta")
}

// WriteFile writes a file and dates it back, for Postfix waits until a new file
// is a second old before it reads it.
func WriteFile(t testing.TB, path, text string) {
	t.Helper()
	earlier := time.Now().Add(-time.Minute)
	err := errors.Join(os.WriteFile(path, []byte(text), 0o644), os.Chtimes(path, earlier, earlier))
	if err != nil {
		t.Fatal(err)
	}
}

// Command returns postmap with these arguments, ready to run.
func (p *Postmap) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(p.root+"/usr/sbin/postmap", append([]string{"-c", p.dir}, args...)...)
	cmd.Env = append(os.Environ(), "LD_LIBRARY_PATH="+p.root+"/usr/lib/postfix")
	return cmd
}

// Query runs postmap -q for one key, which cannot hold a NUL or be "-".
func (p *Postmap) Query(table, key string, flags ...string) Answer {
	p.t.Helper()
	var stdout bytes.Buffer
	cmd := p.Command(append(flags, "-q", key, table)...)
	stderr := &complaints{cmd: cmd}
	cmd.Stdout, cmd.Stderr = &stdout, stderr
	err := cmd.Run()
	if !stderr.fatal && (cmd.ProcessState == nil || !cmd.ProcessState.Exited()) {
		p.t.Fatalf("postmap -q %q %s: %v\n%s", key, table, err, stderr.text)
	}
	return Answer{
		Value:  strings.TrimSuffix(stdout.String(), "\n"),
		Found:  err == nil,
		Failed: stderr.fatal,
		Stderr: stderr.text,
	}
}

// complaints ends postmap at a fatal error, after which it would sleep for a second.
type complaints struct {
	cmd   *exec.Cmd
	text  string
	fatal bool
}

func (c *complaints) Write(data []byte) (int, error) {
	c.text += string(data)
	if strings.Contains(c.text, "fatal: ") && strings.HasSuffix(c.text, "\n") {
		c.fatal = true
		_ = c.cmd.Process.Kill()
	}
	return len(data), nil
}
