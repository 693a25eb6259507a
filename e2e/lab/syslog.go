package lab

import (
	"fmt"
	"os"
	"path/filepath"
)

// LogFile returns the path of the log that the MTA writes, as an operator would give
// it to Postern. sendmail has one only with SendmailConfig.Syslog.
func (m *MTA) LogFile() string { return m.operatorsLog }

// rsyslogConfig is the part of Debian's rsyslog.conf that makes mail.log.
const rsyslogConfig = `module(load="imuxsock" SysSock.Name=%q)
mail.* -%s
`

// startSyslog starts an rsyslogd for this MTA alone, and gives its commands a /dev
// in which that one listens.
func (m *MTA) startSyslog() {
	l, name := m.lab, filepath.Base(m.Dir)
	l.t.Helper()
	dev := l.mkdir(name+"/dev", 0)
	l.Run(l.t, "cp", "-a", "/dev/null", "/dev/random", "/dev/urandom", dev)
	m.operatorsLog = l.WriteFile(name+"/log/mail.log", "")
	config := l.WriteFile(name+"/rsyslog.conf", fmt.Sprintf(rsyslogConfig, dev+"/log", m.operatorsLog))
	l.Start("rsyslogd", "-n", "-iNONE", "-f", config).WaitFor("its socket", func() bool {
		_, err := os.Stat(dev + "/log")
		return err == nil
	})
	m.wrapper = []string{"sh", "-c", `mount --bind "$0" /dev && exec "$@"`, dev}
}

// Wrapped returns a command line that runs command where its syslog is this MTA's.
func (m *MTA) Wrapped(command ...string) []string {
	return append(m.wrapper[:len(m.wrapper):len(m.wrapper)], command...)
}
