package table

import (
	"errors"
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
)

const (
	filePrefix  = "file:"
	redisPrefix = "redis:"
)

// sourceID tells sources apart. Redis is asked for a map as a hash, and for any
// other list as a set.
type sourceID struct {
	name string // file:PATH, with the path absolute, or redis:KEY
	hash bool
}

// source is a file or a Redis key, however many lists name it. The library's
// lock guards it: readers see only what its users have built from it.
type source struct {
	sourceID
	path  string       // of a file; empty for Redis
	named tomlfile.Pos // where it is first named
	kinds []kind
	users []user

	good    version  // in force
	offered *version // newer and sound, but not yet past the guards

	fault    error  // why good is not what the source now holds
	reported string // the fault that Refresh last told of

	watch  watch      // of a file
	answer chan reply // of Redis, while it is being asked
	judged uint64     // the digest that was last parsed, good or not
}

// user is a list that is built from sources.
type user interface{ rebuild() }

// content is what a source held at one moment.
type content interface {
	digest() uint64
	// vanished is non-nil when the content is more likely an accident than an
	// empty list, and says how to empty the list on purpose.
	vanished() error
	parse(p *parser)
}

// parse reads c as a list of kind k. It returns entries or problems, never both.
func (s *source) parse(c content, digest uint64, k kind) (*entries, []tomlfile.Problem) {
	p := parser{kind: k, entries: &entries{digest: digest}}
	c.parse(&p)
	if len(p.problems) > 0 {
		return nil, p.report(s, s.named)
	}
	return p.entries, nil
}

// consider offers c as the next version, or notes why it cannot be. It reports
// whether there is a new offer.
func (s *source) consider(c content) bool {
	digest := c.digest()
	if digest == s.judged {
		return false
	}
	s.judged, s.offered, s.fault = digest, nil, nil
	differs := func(k kind) bool { return s.good[k] == nil || s.good[k].digest != digest }
	if !slices.ContainsFunc(s.kinds, differs) {
		return false
	}
	if s.fault = c.vanished(); s.fault != nil && s.good.len() > 0 {
		return false
	}
	s.offered, s.fault = s.parseAll(c, digest)
	return s.offered != nil
}

func (s *source) parseAll(c content, digest uint64) (*version, error) {
	next := new(version)
	for _, k := range s.kinds {
		if next[k] = next.as(k); next[k] != nil {
			continue
		}
		var problems []tomlfile.Problem
		if next[k], problems = s.parse(c, digest, k); problems != nil {
			var all tomlfile.Problems
			addProblems(&all, problems)
			return nil, all.Err()
		}
	}
	return next, nil
}

// lose notes that the source could not be read.
func (s *source) lose(err error) {
	s.judged, s.offered, s.fault = 0, nil, err
}

// faultKey is the same for as long as the fault is. An outage is one fault,
// though its errors vary between timeouts, resets and refusals.
func (s *source) faultKey() string {
	switch {
	case s.fault == nil:
		return ""
	case errors.Is(s.fault, errRedis):
		return errRedis.Error()
	default:
		return s.fault.Error()
	}
}

func (s *source) change() Change {
	return Change{Source: s.name, Entries: s.good.len(), Err: s.fault}
}

func addProblems(to *tomlfile.Problems, problems []tomlfile.Problem) {
	for _, problem := range problems {
		to.Addf(problem.Pos, "%s", problem.Text)
	}
}
