package install_test

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// quietBoot leaves the copy with no unit to start but the journal. It also takes
// away the file by which Docker's images forbid packages to start services.
const quietBoot = `
	rm -rf /etc/systemd/system/* /lib/systemd/system/*.wants /lib/systemd/system-generators /etc/fstab /usr/sbin/policy-rc.d /var/log/journal
	ln -s /dev/null /etc/systemd/system/systemd-journald-audit.socket
	systemctl --root=/ add-wants multi-user.target systemd-journald.service
	systemd-machine-id-setup`

// becomeSystemd makes a container of the folder $0. It has none of the real
// devices, and can change neither the kernel's settings nor the clock.
const becomeSystemd = `
	cd "$0"
	mount -t tmpfs -o mode=755 tmpfs dev
	for device in null zero full random urandom tty; do cp -a /dev/$device dev; done
	mkdir dev/pts dev/shm
	mount -t devpts -o newinstance devpts dev/pts
	ln -s pts/ptmx dev/ptmx
	ln -s /proc/self/fd dev/fd
	ln -s fd/0 dev/stdin
	mount -t proc proc proc
	mount --bind -o ro proc/sys proc/sys
	mount -t sysfs -o ro sysfs sys
	mount -t cgroup2 cgroup2 sys/fs/cgroup
	pivot_root . mnt
	umount --lazy /mnt
	exec setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio,-syslog,-audit_control,-audit_read \
		env -i container=postern-test /lib/systemd/systemd --unit=multi-user.target`

// boot starts the machine's own systemd, which shares only the network with the
// tests. From then on, commands run under it.
func (m *machine) boot() {
	t := m.t
	t.Helper()
	m.sh(quietBoot)
	cmd := exec.Command("/bin/sh", "-ec", becomeSystemd, m.root)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWIPC | syscall.CLONE_NEWUTS | syscall.CLONE_NEWCGROUP,
		UseCgroupFD: true, CgroupFD: int(newCgroup(t).Fd()),
	}
	systemd := proctest.StartCmd(t, cmd)
	t.Cleanup(systemd.Kill) // it takes SIGTERM as an order to start afresh
	systemd.WaitListening("unix", m.root+"/run/systemd/private")
	m.init = systemd.PID()
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.command("journalctl --lines 60").CombinedOutput()
			t.Logf("the end of the journal:\n%s", journal)
		}
	})
	m.sh("systemctl start multi-user.target")
}

// newCgroup makes a control group below the test's own, for systemd to manage.
func newCgroup(t *testing.T) *os.File {
	t.Helper()
	top := output(t, exec.Command("findmnt", "--first-only", "--noheadings", "--types", "cgroup2", "--output", "TARGET"))
	own := output(t, exec.Command("sed", "-n", "s/^0:://p", "/proc/self/cgroup"))
	path, err := os.MkdirTemp(top+own, "postern-test")
	must(t, err)
	group, err := os.Open(path)
	must(t, err)
	t.Cleanup(func() {
		_ = group.Close()
		var groups []string
		must(t, filepath.WalkDir(path, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				groups = append(groups, path)
			}
			return err
		}))
		for _, inner := range slices.Backward(groups) {
			must(t, os.Remove(inner))
		}
	})
	return group
}

// mainPID returns the process id of postern.service, which must be running.
func (m *machine) mainPID() string {
	m.t.Helper()
	return m.sh("systemctl --quiet is-active postern; systemctl show --value -p MainPID postern")
}

// waitLog waits until a unit has logged text, and returns its log.
func (m *machine) waitLog(unit, text string) string {
	m.t.Helper()
	var log string
	proctest.WaitFor(m.t, fmt.Sprintf("%q in the log of %s", text, unit), func() bool {
		log = m.sh("journalctl -o cat -u " + unit)
		return strings.Contains(log, text)
	})
	return log
}

// reload must succeed, and the unit must log text and then be ready again.
func (m *machine) reload(unit, text string) {
	m.t.Helper()
	m.sh("systemctl reload " + unit)
	m.waitLog(unit, text)
	proctest.WaitFor(m.t, unit+" to be ready", func() bool { return m.sh("systemctl show --value -p ActiveState "+unit) == "active" })
}

// stop ends a unit, which must exit cleanly.
func (m *machine) stop(unit string) {
	m.t.Helper()
	m.expect("systemctl stop "+unit+"; systemctl show --value -p Result "+unit, "success")
	m.waitLog(unit, `"msg":"stopped"`)
}
