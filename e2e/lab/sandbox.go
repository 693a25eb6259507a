package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

// The test binary runs three times over, and stageVar tells it which time.
const (
	stageVar   = "POSTERN_LAB_STAGE"
	stageInit  = "init"  // process 1 of the new namespaces
	stageTests = "tests" // its child
)

// Main runs a package's tests in new mount, network, UTS and PID namespaces.
// Call it from TestMain. The only network there is loopback, nothing written to
// /etc or /run reaches the machine, and the kernel ends every process when the
// test binary exits, however it does.
func Main(m *testing.M) {
	var status int
	var err error
	switch os.Getenv(stageVar) {
	case stageTests:
		status = m.Run()
	case stageInit:
		status, err = runInit()
	default:
		status, err = enterSandbox()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		status = 1
	}
	os.Exit(status)
}

func enterSandbox() (int, error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("these tests make namespaces and start MTAs, which needs root; run make e2e")
	}
	if os.Getenv(binVar) == "" { // there will be no network when the commands are built
		if err := run("go", "mod", "download"); err != nil {
			return 0, err
		}
	}
	runtime.LockOSThread() // Pdeathsig follows the thread, not the process
	cmd := rerun(stageInit)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWUTS | syscall.CLONE_NEWPID,
		Pdeathsig:  syscall.SIGKILL,
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		return 0, fmt.Errorf("making namespaces (a container needs --privileged): %w", err)
	}
	return cmd.ProcessState.ExitCode(), nil
}

// runInit furnishes the namespaces, starts the tests, and collects the orphans
// that MTAs leave until the tests end.
func runInit() (int, error) {
	if os.Getpid() != 1 {
		return 0, fmt.Errorf("%s is set, but this is no new namespace", stageVar)
	}
	if err := furnish(); err != nil {
		return 0, err
	}
	tests := rerun(stageTests)
	if err := tests.Start(); err != nil {
		return 0, err
	}
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		if pid == tests.Process.Pid {
			return status.ExitStatus(), nil
		}
		if err != nil && !errors.Is(err, syscall.EINTR) {
			return 0, err
		}
	}
}

func rerun(stage string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Args[0] = os.Args[0]
	cmd.Env = append(os.Environ(), stageVar+"="+stage, "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

// furnish stops at the first fault: a later step would write to the machine.
func furnish() error {
	syscall.Umask(0o022)
	for _, step := range []func() error{mountScratch, mountMTAs, setUpNetwork, addUsers, addLogin, addCertificate} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// mountScratch hides the machine's /run, with its name service and syslog
// sockets, and makes /etc a copy that is thrown away.
func mountScratch() error {
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("making mounts private: %w", err)
	}
	if err := errors.Join(mount("proc", "/proc", ""), mount("tmpfs", "/run", "mode=755")); err != nil {
		return err
	}
	if err := errors.Join(os.MkdirAll(scratch+"/etc", 0o755), os.Mkdir(scratch+"/etc.work", 0o755)); err != nil {
		return err
	}
	return mount("overlay", "/etc", fmt.Sprintf("lowerdir=/etc,upperdir=%[1]s/etc,workdir=%[1]s/etc.work", scratch))
}

// Backports reports whether Postfix and Exim are the newer ones of "make e2e
// MTAS=backports".
func Backports() bool { return os.Getenv("POSTERN_MTAS") == "backports" }

// mountMTAs lays the unpacked MTAs over /usr, where they look installed and can
// be reached by their own users.
func mountMTAs() error {
	unpacked := postmaptest.Unpacked()
	if _, err := os.Stat(unpacked); err != nil {
		return fmt.Errorf("the MTAs are not unpacked; run make test-deps: %w", err)
	}
	for _, dir := range []string{"/usr/sbin", "/usr/lib", "/usr/libexec", "/usr/share"} {
		if err := mount("overlay", dir, "lowerdir="+unpacked+dir+":"+dir); err != nil {
			return err
		}
	}
	return nil
}

func mount(kind, dir, options string) error {
	if err := syscall.Mount(kind, dir, kind, 0, options); err != nil {
		return fmt.Errorf("mounting %s on %s: %w", kind, dir, err)
	}
	return nil
}

func setUpNetwork() error {
	const hostname = "lab.test" // sendmail stalls on a name that has no dot or does not resolve
	return errors.Join(
		syscall.Sethostname([]byte(hostname)),
		run("ip", "link", "set", "lo", "up"),
		replaceFile("/etc/hosts", "127.0.0.1 localhost\n::1 localhost\n127.0.1.1 "+hostname+"\n"),
		replaceFile("/etc/resolv.conf", "nameserver 127.0.0.1\n"),
		replaceFile("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\nservices: files\nprotocols: files\n"),
	)
}

// replaceFile does not follow a symbolic link, which could lead out of /etc.
func replaceFile(path, text string) error {
	return errors.Join(os.RemoveAll(path), os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644))
}

func run(program string, args ...string) error {
	if output, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w\n%s", program, strings.Join(args, " "), err, output)
	}
	return nil
}
