package setup

import (
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/net/listen"
	"github.com/postern/postern/internal/observe/metrics"
	"github.com/postern/postern/internal/outbound/relayd"
)

// Listeners are where the daemons listen. Each is nil unless it is configured.
type Listeners struct {
	Policyd, Socketmap  *listen.Spec
	Milter, LocalMilter *listen.Spec
	Relayd              *relayd.Settings
	Metrics             *metrics.Places
	Console             *listen.Spec
	ConsoleProxies      *table.Networks // whose X-Forwarded-For is believed
}

func (s *Setup) compileListeners(problems *tomlfile.Problems) {
	if c := s.Config.Policyd; c != nil {
		s.Policyd = listen.Compile(c.Config, s.Lists, problems)
		if c.Socketmap != nil {
			s.Socketmap = listen.Compile(c.On(c.Socketmap), s.Lists, problems)
		}
	}
	if c := s.Config.Milterd; c != nil {
		s.Milter = listen.Compile(c.Config, s.Lists, problems).ForMilter()
		if c.LocalListen != nil {
			s.LocalMilter = listen.Compile(c.On(c.LocalListen), s.Lists, problems).ForMilter()
		}
	}
	if c := s.Config.Metrics; c != nil {
		s.Metrics = metrics.Compile(*c, s.Lists, problems)
	}
	if c := s.Config.Relayd; c != nil {
		s.Relayd = relayd.Compile(*c, s.Config.Hostname, s.Lists, problems)
		proxies := s.Lists.Networks(s.Config.Proxy.Networks)
		if err := s.Lists.Guard(func(v table.View) error { return s.Relayd.Guard(v, proxies) }); err != nil {
			problems.Addf(c.At("allow"), "%v", err)
		}
	}
}
