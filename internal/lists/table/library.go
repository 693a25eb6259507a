// Package table holds the lists of a policy, and keeps them current.
//
// A list is made of literals, files (file:PATH) and Redis keys (redis:KEY). A
// Library reads each file or key once, gives every entry one spelling, and puts
// it in a hash table or, for networks, a trie. A lookup spells its value in the
// same way and tries the few entries that could match it, so it costs the same
// however long the list is, and takes no lock.
//
// The daemon calls Refresh once a second. A source that has changed is parsed
// aside, shown to the guards, and only then put in force. If it is missing,
// faulty, suddenly empty or refused by a guard, its last good copy stays.
package table

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Options says where a library's lists come from.
type Options struct {
	Dir        string // where relative paths start
	Delimiters string // the characters that begin an address's tag
	Redis      Redis  // if nil, redis: is a load error

	// Previous is the library that this one replaces. It lends the sources that
	// have not changed, and the last good copy of those that have vanished.
	Previous *Library
}

// Library is the lists of one configuration. Its constructors never return nil:
// they add their errors to the Problems given to NewLibrary. The library and its
// lists are safe for concurrent use.
type Library struct {
	dir, delimiters string
	redis           Redis
	problems        *tomlfile.Problems
	changes         atomic.Uint64

	mu          sync.Mutex
	sources     []*source // in the order they were named
	byID        map[sourceID]*source
	inherited   map[sourceID]version
	guards      []func(View) error
	loadTimeout time.Duration
}

// NewLibrary returns a library without lists, which reports load errors to p.
func NewLibrary(o Options, p *tomlfile.Problems) *Library {
	l := &Library{
		dir: o.Dir, delimiters: o.Delimiters, redis: o.Redis, problems: p,
		byID: map[sourceID]*source{}, inherited: map[sourceID]version{}, loadTimeout: redisTimeout,
	}
	if o.Previous != nil {
		o.Previous.mu.Lock()
		defer o.Previous.mu.Unlock()
		for _, s := range o.Previous.sources {
			l.inherited[s.sourceID] = s.good
		}
	}
	return l
}

func cutSource(text, prefix string) (string, bool) {
	rest, ok := strings.CutPrefix(trim(text), prefix)
	return trim(rest), ok
}

// divide loads the sources that list names for u, and returns them apart from
// its literals.
func (l *Library) divide(list tomlfile.List, k kind, u user) (sources []*source, literals tomlfile.List) {
	for _, item := range list {
		path, isFile := cutSource(item.Text, filePrefix)
		key, isRedis := cutSource(item.Text, redisPrefix)
		var s *source
		switch {
		case !isFile && !isRedis:
			literals = append(literals, tomlfile.Entry{Text: trim(item.Text), Pos: item.Pos})
		case isFile && path == "":
			l.problems.Addf(item.Pos, "file: needs a path after it")
		case isFile:
			if !filepath.IsAbs(path) {
				path = filepath.Join(l.dir, path)
			}
			s = l.source(sourceID{name: filePrefix + filepath.Clean(path)}, path, item.Pos)
		case key == "":
			l.problems.Addf(item.Pos, "redis: needs a key after it")
		case l.redis == nil:
			l.problems.Addf(item.Pos, "%s needs a [redis] section with a url", quote(item.Text))
		default:
			s = l.source(sourceID{name: redisPrefix + key, hash: k == kindMap}, "", item.Pos)
		}
		if s != nil && !slices.Contains(sources, s) {
			l.load(s, k)
			s.users = append(s.users, u)
			sources = append(sources, s)
		}
	}
	return sources, literals
}

func (l *Library) source(id sourceID, path string, named tomlfile.Pos) *source {
	if s := l.byID[id]; s != nil {
		return s
	}
	s := &source{sourceID: id, path: path, named: named}
	l.byID[id] = s
	l.sources = append(l.sources, s)
	return s
}

// load gives s its first version as kind k. Redis being down is no error, or a
// daemon could not start to answer 4xx: the version is then left out.
func (l *Library) load(s *source, k kind) {
	if slices.Contains(s.kinds, k) {
		return
	}
	s.kinds = append(s.kinds, k)
	s.judged, s.offered, s.watch.read = 0, nil, false
	if s.good[k] = s.good.as(k); s.good[k] != nil {
		return
	}
	inherited := l.inherited[s.sourceID]
	old := inherited.as(k)
	c, err := l.read(s)
	switch {
	case err != nil && s.path != "":
		l.problems.Addf(s.named, "%v", err)
	case err != nil:
		s.good[k], s.fault = old, err
	case old != nil && old.len() > 0 && c.vanished() != nil:
		s.good[k], s.fault = old, c.vanished()
	default:
		digest := c.digest()
		if old != nil && old.digest == digest {
			s.good[k] = old
			return
		}
		var problems []tomlfile.Problem
		s.good[k], problems = s.parse(c, digest, k)
		addProblems(l.problems, problems)
	}
}

func (l *Library) read(s *source) (content, error) {
	if s.path != "" {
		s.watch = watch{stamp: stampOf(s.path)}
		return readFile(s.path)
	}
	r := fetch(context.Background(), l.redis, s.sourceID, l.loadTimeout)
	if r.err != nil {
		l.loadTimeout = redisPatience // a dead server is not waited for once a key
	}
	return r.content, r.err
}
