package table

import "github.com/postern/postern/internal/mail/address"

// Names returns the domains that the list names one by one. They are not all
// that it holds if it has an entry for subdomains, or a source that is not read whole.
func (s *Domains) Names() (names []string, all bool) {
	c := s.live.Load()
	all = !c.partial
	for _, e := range c.parts {
		all = all && e.forms&formSubdomains == 0
		for n := range e.keys.len() {
			if name := e.keys.at(n); address.ValidDomain(name) {
				names = append(names, name)
			}
		}
	}
	return names, all
}
