//go:build bench

package bench

import (
	"fmt"
	"strings"
	"syscall"

	"github.com/postern/postern/e2e/lab"
)

// sink starts Postfix's smtp-sink, and returns its IP address.
func (r *run) sink() string {
	ip := lab.NewIP()
	r.Start("smtp-sink", "-u", "nobody", ip+":25", "256").WaitListening("tcp", ip+":25")
	return ip
}

// postfix starts one with its queue on disk, where it belongs.
func (r *run) postfix(c lab.PostfixConfig) *lab.MTA {
	c.NextHop = r.sink() + ":25"
	mta := r.Postfix(c)
	mta.Stop()
	disk, queue := r.t.TempDir()+"/queue", mta.Dir+"/queue"
	r.Run(r.t, "cp", "-a", queue, disk)
	must(r.t, syscall.Mount(disk, queue, "", syscall.MS_BIND, ""))
	r.t.Cleanup(func() { _ = syscall.Unmount(queue, syscall.MNT_DETACH) })
	mta.Start()
	return mta
}

// wiredToEmptyDoors is the shipped wiring, moved to unix sockets in the chroot as
// docs/postfix.md says. That is the cheapest way to be asked.
func (r *run) wiredToEmptyDoors() *lab.MTA {
	shipped := lab.Contrib(r.t, "postfix/policy.cf") + lab.Contrib(r.t, "postfix/milter.cf")
	moved := strings.NewReplacer("inet:127.0.0.1"+policyPort, "unix:policy", "inet:127.0.0.1"+milterPort, "unix:milter")
	mta := r.postfix(lab.PostfixConfig{Settings: moved.Replace(shipped)})
	r.emptyDoors(doors{"unix", mta.Dir + "/queue/policy", mta.Dir + "/queue/milter"})
	return mta
}

func (r *run) letterFile() string {
	return r.WriteFile("letter", strings.ReplaceAll(r.signed(10<<10), "\r\n", "\n"))
}

// smtpSource is a side that times messages from smtp-source's start until the last is delivered.
func (r *run) smtpSource(mta *lab.MTA, letter string, messages int) side {
	log := r.follow(mta.LogFile())
	return timed(messages, func() {
		r.Run(r.t, "smtp-source", "-s", fmt.Sprint(connections), "-m", fmt.Sprint(messages), "-F", letter,
			"-M", "mail.example.net", "-f", sender, "-t", "bob@example.org", mta.Addr)
		log.await("status=sent", messages)
	})
}

func throughPostfix(r *run) {
	const messages = 500
	letter := r.letterFile()
	p := r.policy(blockRule + limitRule("client.ip", 1e9) + dmarcRule + lab.BothDoors)
	p.WriteFile("blocked.txt", numbered("spam%d.example\n", 1000))
	policyd, milterd := r.start(lab.Policyd, p), r.start(lab.Milterd, p)

	source := func(mta *lab.MTA) side { return r.smtpSource(mta, letter, messages) }
	results := takeTurns(source(r.postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"policy.cf", "milter.cf"}})),
		source(r.wiredToEmptyDoors()), source(r.postfix(lab.PostfixConfig{})))
	policyd.log.await(`"action":"accept"`, messages*(*rounds+1))
	milterd.log.await(`"dmarc":"pass"`, messages*(*rounds+1))
	empty := entrant{name: "two doors that decide nothing", sample: results[1]}
	r.compare("smtp-source through Postfix", 0.94, entrant{"both doors", results[0], memory(policyd.PID(), milterd.PID())}, empty)
	r.compare("The cost of being asked", 0, empty, entrant{name: "Postfix alone", sample: results[2]})
}

func largeRelay(r *run) {
	remote := r.sink()
	must(r.t, r.DNS.Add("remote.example MX 10 mx.remote.example", "mx.remote.example A "+remote))
	d := r.start(lab.Relayd, r.policy("[relayd]\nlisten = \"inet:127.0.0.1:10025\"\n"))
	source := func(addr string) side {
		return timed(1, func() { r.Run(r.t, "smtp-source", "-l", "200000000", "-f", sender, "-t", "bob@remote.example", addr) })
	}
	relayed, direct := alternate(source(d.IP+":10025"), source(remote+":25"))
	r.grew("200 MB directly and through relayd: time", direct, relayed, 1.5)
	r.atMost("200 MB through relayd: peak memory", d.peak(), 64, "MB")
}
