package lab

import (
	"cmp"
	"path/filepath"
	"strings"
	"testing"
)

// EximConfig describes an Exim, Debian's heavy build.
type EximConfig struct {
	IP       string // from NewIP, if a policy must name it first
	Hostname string // default: Hostname
	// Text is the configuration, less the settings for paths, the name and the
	// listening address. It may use the macros LAB_IP (give it to a transport as
	// its interface) and LAB_DIR. Exim listens on port 25 unless
	// daemon_smtp_ports adds others. Use Lab.WriteFile for files to include.
	Text string
}

// The binary is not setuid here, so deliveries run as Exim's own user.
const eximMain = `LAB_IP = {ip}
LAB_DIR = {dir}
exim_path = /usr/sbin/exim4
spool_directory = LAB_DIR/spool
log_file_path = LAB_DIR/log/%slog
pid_file_path = LAB_DIR/spool/pid
primary_hostname = {hostname}
local_interfaces = LAB_IP
deliver_drop_privilege = true
keep_environment =
`

// Exim starts an Exim that delivers at once, and retries only when flushed.
func (l *Lab) Exim(c EximConfig) *MTA {
	l.t.Helper()
	m := l.newMTA("exim", c.IP)
	name := filepath.Base(m.Dir)
	l.mkdir(name+"/spool", eximID)
	l.mkdir(name+"/log", eximID)
	main := strings.NewReplacer("{dir}", m.Dir, "{ip}", m.IP, "{hostname}", cmp.Or(c.Hostname, Hostname)).Replace(eximMain)
	config := l.WriteFile(name+"/exim.conf", main+c.Text)

	m.daemon = []string{"exim4", "-C", config, "-bdf"}
	m.flush = []string{"exim4", "-C", config, "-qf"}
	m.queue = func(t testing.TB) []Queued { return parseEximQueue(l.Run(t, "exim4", "-C", config, "-bpu")) }
	m.Start()
	return m
}

// parseEximQueue reads paragraphs of "AGE SIZE ID <SENDER>" and recipients.
func parseEximQueue(listing string) []Queued {
	var queue []Queued
	for paragraph := range strings.SplitSeq(listing, "\n\n") {
		first, recipients, _ := strings.Cut(paragraph, "\n")
		before, sender, found := strings.Cut(first, " <")
		if !found {
			continue
		}
		sender, _, _ = strings.Cut(sender, ">")
		queue = append(queue, Queued{
			ID:         before[strings.LastIndex(before, " ")+1:],
			Sender:     sender,
			Recipients: strings.Fields(recipients),
			Held:       strings.HasSuffix(first, "*** frozen ***"),
		})
	}
	return queue
}
