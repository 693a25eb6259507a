package acl

import (
	"errors"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/received"
	"github.com/postern/postern/internal/policy/door"
)

// externalRelay is a backup MX or gateway: it has accepted the mail already,
// and its Received header says from whom.
type externalRelay struct {
	name     string
	networks *table.Networks
	names    *table.Domains
	logins   *table.Logins
	hops     int  // 0: walk while the hop is a relay
	capped   bool // its mail is junked, never refused
}

func (c *compiler) compilePeers() {
	c.proxies = c.lists.Networks(c.config.Proxy.Networks)
	named := map[string]bool{}
	for _, r := range c.config.ExternalRelays {
		switch {
		case r.Name == "":
			c.problems.Addf(r.At("name"), "an external relay needs a name")
		case named[r.Name]:
			c.problems.Addf(r.At("name"), "there is already an external relay named %q", r.Name)
		}
		named[r.Name] = true
		if len(r.Networks)+len(r.Names)+len(r.Logins) == 0 {
			c.problems.Addf(r.Pos(), "an external relay needs networks, names or logins to be known by")
		}
		if r.Has("hops") && (r.Hops < 1 || r.Hops > maxHops) {
			c.problems.Addf(r.At("hops"), "hops must be from 1 to %d", maxHops)
		}
		relay := &externalRelay{
			name:     r.Name,
			networks: c.lists.Networks(r.Networks),
			names:    c.lists.Domains(r.Names),
			logins:   c.lists.Logins(r.Logins),
			hops:     r.Hops,
			capped:   r.Cap != config.Uncapped,
		}
		c.guard(r.At("networks"), func(v table.View) error {
			if v.CoversFamily(relay.networks) {
				return errors.New("external_relay.networks covers a whole address family, so anyone's Received headers would be believed")
			}
			return nil
		})
		c.relays = append(c.relays, relay)
	}
}

// maxHops is the most Received headers that a message may have.
const maxHops = 100

func (r *externalRelay) runs(host received.Hop) bool {
	return host.IP.IsValid() && r.networks.Contains(host.IP) || host.Name != "" && r.names.Contains(host.Name)
}

// standing is what the peer is to us.
type standing struct {
	isProxy bool           // the MTA reported a balancer, not the client behind it
	relay   *externalRelay // nil for any other peer
	trusted bool
	// unidentified is why none of that can be relied on.
	unidentified error
	// client is the original client. Behind an external relay it is unknown
	// until the message has come.
	client check.Client
}

func (p *compiled) standingOf(peer door.Peer, local bool) standing {
	s := standing{client: check.Client{IP: peer.IP, Name: peer.Name, Helo: peer.Helo, Login: peer.Login, TLS: peer.TLS}}
	if local {
		s.trusted = true
		return s
	}
	s.unidentified = p.identityErr()
	host := received.Hop{IP: peer.IP, Name: peer.Name}
	s.isProxy = peer.IP.IsValid() && p.proxies.Contains(peer.IP)
	if s.isProxy {
		host = received.Hop{}
		s.client.IP, s.client.Name = host.IP, host.Name
	}
	for _, relay := range p.relays {
		if relay.runs(host) || peer.Login != "" && relay.logins.Contains(peer.Login) {
			s.relay, s.client = relay, check.Client{}
			return s
		}
	}
	s.trusted = !s.isProxy && (peer.Login != "" || peer.IP.IsValid() && p.gate.networks.Contains(peer.IP))
	return s
}

// capped reports whether refusals must become junk.
func (s standing) capped() bool { return s.relay != nil && s.relay.capped }

// caps reports whether the cap turns what an action does into junk.
func (s standing) caps(a *action) bool { return s.capped() && (a.refuses() || a.ends == door.Discard) }

// identityErr is not nil while a list that says who the peer is has never loaded.
func (p *compiled) identityErr() error {
	err := errors.Join(p.proxies.Err(), p.gate.networks.Err())
	for _, relay := range p.relays {
		err = errors.Join(err, relay.networks.Err(), relay.names.Err(), relay.logins.Err())
	}
	return err
}

// findClient reads the original client from an external relay's Received headers.
func (f *facts) findClient() {
	if f.relay == nil || f.content.Message == nil {
		return
	}
	header := f.content.Message.Header
	var hop received.Hop
	var err error
	if f.relay.hops > 0 {
		hop, err = received.Nth(header, f.relay.hops)
	} else {
		hop, err = received.Origin(header, f.policy.isRelay)
	}
	// A balancer in front of the relay is no more the client than one in front of us.
	if err == nil && hop.IP.IsValid() && !f.policy.proxies.Contains(hop.IP) {
		f.client = check.Client{IP: hop.IP, Name: hop.Name, Helo: hop.Helo, TLS: hop.TLS}
	}
}

func (p *compiled) isRelay(hop received.Hop) bool {
	for _, relay := range p.relays {
		if relay.runs(hop) {
			return true
		}
	}
	return false
}
