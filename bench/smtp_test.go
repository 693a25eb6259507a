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
	c.Settings += "smtp_connection_cache_on_demand = yes\n" // Postfix's default, which the Lab turns off
	mta := r.Postfix(c)
	mta.Stop()
	disk, queue := r.t.TempDir()+"/queue", mta.Dir+"/queue"
	r.Run(r.t, "cp", "-a", queue, disk)
	must(r.t, syscall.Mount(disk, queue, "", syscall.MS_BIND, ""))
	r.t.Cleanup(func() { _ = syscall.Unmount(queue, syscall.MNT_DETACH) })
	mta.Start()
	return mta
}

// wiredTo is the shipped wiring, moved to unix sockets as docs/postfix.md says.
func (r *run) wiredTo(at doors) *lab.MTA {
	shipped := lab.Contrib(r.t, "postfix/policy.cf") + lab.Contrib(r.t, "postfix/milter.cf")
	moved := strings.NewReplacer("inet:127.0.0.1"+policyPort, "unix:"+at.policy, "inet:127.0.0.1"+milterPort, "unix:"+at.milter)
	return r.postfix(lab.PostfixConfig{Settings: moved.Replace(shipped)})
}

// bothDoors starts policyd and milterd on a typical policy, which sections ends.
func (r *run) bothDoors(sections string) (policyd, milterd *daemon) {
	p := r.policy(blockRule + limitRule("client.ip", 1e9) + dmarcRule + sections)
	p.WriteFile("blocked.txt", numbered("spam%d.example\n", 1000))
	return r.start(lab.Policyd, p), r.start(lab.Milterd, p)
}

// throughPostfix times messages from smtp-source's start until the last is delivered.
func throughPostfix(r *run) {
	const (
		messages = 500
		section  = "[%s]\nlisten = \"unix:%s\"\nsocket_group = \"postfix\"\n"
	)
	letter := r.WriteFile("letter", strings.ReplaceAll(r.signed(10<<10), "\r\n", "\n"))
	source := func(mta *lab.MTA) side {
		log := r.follow(mta.Dir + "/log/mainlog")
		return timed(messages, func() {
			r.Run(r.t, "smtp-source", "-s", fmt.Sprint(connections), "-m", fmt.Sprint(messages), "-F", letter,
				"-M", "mail.example.net", "-f", sender, "-t", "bob@example.org", mta.Addr)
			log.await("status=sent", messages)
		})
	}
	judged := func(name string, s sample, policyd, milterd *daemon) entrant {
		policyd.log.await(`"action":"accept"`, messages*(*rounds+1))
		milterd.log.await(`"dmarc":"pass"`, messages*(*rounds+1))
		return entrant{name, s, memory(policyd.PID(), milterd.PID())}
	}
	ours, empty := onUnixSockets(), onUnixSockets()
	policyd, milterd := r.bothDoors(fmt.Sprintf(section+section, "policyd", ours.policy, "milterd", ours.milter))
	tcpPolicyd, tcpMilterd := r.bothDoors(lab.BothDoors)
	r.emptyDoors(empty)

	results := takeTurns(source(r.postfix(lab.PostfixConfig{})), source(r.wiredTo(ours)), source(r.wiredTo(empty)),
		source(r.postfix(lab.PostfixConfig{Postern: tcpPolicyd.Postern, Wiring: []string{"policy.cf", "milter.cf"}})))
	alone := entrant{name: "Postfix alone", sample: results[0]}
	r.compare("smtp-source through Postfix", 0.85, judged("both doors, on unix sockets", results[1], policyd, milterd), alone)
	r.compare("The same over TCP to the doors", 0, judged("both doors, on TCP", results[3], tcpPolicyd, tcpMilterd), alone)
	r.compare("The cost of being asked", 0, entrant{name: "two doors that decide nothing", sample: results[2]}, alone)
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
