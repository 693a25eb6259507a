// Package links finds the registered domains that text and HTML link to.
//
// It does not build a tree of the HTML. Mail programs disagree about comments and
// broken quoting, and a link that any of them shows must count. So it looks at every
// "http:", "www." and "href=" wherever that stands, and reads the host from there as
// a browser would.
package links

import (
	"bytes"
	"errors"
	"html"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// The limits for one message.
const (
	MaxLinks = 20_000
	MaxHosts = 1000
	// MaxStart is the most bytes of a link up to the end of its host.
	MaxStart = 2048
)

const (
	behind     = 64 // bytes that are looked at ahead of a mark
	windowSize = 16 << 10
	longEntity = 16 // more than an entity for "@" takes, unless it is padded with zeros
)

// Finder gathers the links of one message. Its zero value is ready.
type Finder struct {
	// Domains has each once, in the order of their first links, in lower case and xn-- form.
	Domains []string
	// Truncated says that a limit was reached, so that some may be missing.
	Truncated bool

	links  int
	hosts  map[string]bool
	window []byte
	// mayBeLogin is set while the text after a host runs on, past MaxStart, with
	// nothing that ends a link. It is prose, unless an "@" is still to come.
	mayBeLogin bool
}

// Scan reads UTF-8 text to its end. The only errors are those of r.
func (f *Finder) Scan(r io.Reader, isHTML bool) error {
	if f.window == nil {
		f.window, f.hosts = make([]byte, windowSize), map[string]bool{}
	}
	f.mayBeLogin = false
	for kept, from := 0, 0; f.links <= MaxLinks; {
		n, err := io.ReadFull(r, f.window[kept:])
		text := f.window[:kept+n]
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			f.search(text, from, len(text), isHTML)
			return nil
		} else if err != nil {
			return err
		}
		to := len(text) - MaxStart - 1
		f.search(text, from, to, isHTML)
		kept, from = copy(f.window, text[to-behind:]), behind
	}
	return nil
}

// search follows the marks in text[from:to].
func (f *Finder) search(text []byte, from, to int, isHTML bool) {
	for i := from; i < to; i++ {
		if f.mayBeLogin {
			f.watchForLogin(text[min(i+MaxStart-longEntity, len(text)):], isHTML)
		}
		mark := text[i]
		if mark != ':' && mark != '.' && mark != '=' {
			continue
		}
		before, after := text[max(i-behind, 0):i], text[i+1:min(i+1+MaxStart, len(text))]
		switch {
		case mark == ':' && bytes.HasPrefix(after, []byte("//")) && endsWithAny(before, "http", "https", "ftp"):
			if !namesAStandard(before) && f.admit() {
				f.addWritten(after[len("//"):], len(after) == MaxStart, isHTML)
			}
		case mark == '.' && endsWithAny(before, "www") && startsWord(before[:len(before)-len("www")]):
			if f.admit() {
				f.addWritten(after, len(after) == MaxStart, isHTML)
			}
		case mark == '=' && isHTML && isLinkAttribute(before):
			if f.admit() {
				f.addAttribute(after)
			}
		}
	}
}

// watchForLogin is shown each position in turn, from the last ones that addWritten saw.
func (f *Finder) watchForLogin(text []byte, isHTML bool) {
	switch {
	case len(text) == 0 || strings.IndexByte(writtenEnds, text[0]) >= 0:
		f.mayBeLogin = false
	case text[0] == '@':
		f.Truncated = true
	case text[0] == '&' && isHTML:
		entity := string(text[:min(longEntity, len(text))])
		f.Truncated = f.Truncated || html.UnescapeString(entity)[0] == '@' || strings.Contains(entity, "00000")
	}
}

func (f *Finder) admit() bool {
	f.links++
	f.Truncated = f.Truncated || f.links > MaxLinks
	return f.links <= MaxLinks
}

const (
	spaces      = " \t\r\n\f"
	writtenEnds = spaces + `<>"/\?`
)

// isLinkAttribute also takes a name that is too far back to be seen.
func isLinkAttribute(before []byte) bool {
	name := bytes.TrimRight(before, spaces)
	return len(name) < len("background") && len(before) == behind ||
		endsWithAny(name, "href", "src", "action", "background") && !isQueryKey(name)
}

// isQueryKey reports whether text ends as "?action" or "&amp;utm_src" does. No
// attribute's name can begin there.
func isQueryKey(text []byte) bool {
	text = bytes.TrimRightFunc(text, inHost)
	return len(text) > 0 && strings.IndexByte("?&;#", text[len(text)-1]) >= 0
}

func endsWithAny(text []byte, words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool {
		return len(text) >= len(word) && text[len(text)-1]|0x20 == word[len(word)-1] && strings.EqualFold(string(text[len(text)-len(word):]), word)
	})
}

// startsWord leaves the "www." of "//www." to the link that it is part of.
func startsWord(before []byte) bool {
	if len(before) == 0 {
		return true
	}
	last := rune(before[len(before)-1])
	return last > '~' || !inHost(last) && last != '@' && !bytes.HasSuffix(before, []byte("://"))
}

var standardsName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`(?:\sxmlns(?::\w+)?=|//EN["']\s+)["']http$`)
})

// namesAStandard reports whether an address is that of an XML namespace or a DOCTYPE,
// which most HTML mail has and nobody can follow.
func namesAStandard(before []byte) bool {
	return (bytes.Contains(before, []byte("xmlns")) || bytes.Contains(before, []byte("//EN"))) && standardsName().Match(before)
}

// addWritten reads a link in running text, from its host on. If cut, the text goes on.
func (f *Finder) addWritten(text []byte, cut, isHTML bool) {
	if end := bytes.IndexAny(text, writtenEnds); end >= 0 {
		text, cut = text[:end], false
	}
	if cut && isHTML {
		whole := withoutCutEntity(text)
		f.Truncated = f.Truncated || len(text)-len(whole) >= longEntity
		text = whole
	}
	authority := string(text)
	if isHTML {
		authority = html.UnescapeString(authority)
	}
	authority, ended := cutAuthority(authority)
	f.links += len(authority) / longLabel // a long one is as much work as several
	f.Truncated = f.Truncated || f.links > MaxLinks
	afterLogin := authority[strings.LastIndexByte(authority, '@')+1:]
	if cut && !ended {
		f.mayBeLogin = true
		f.Truncated = f.Truncated || hostMayGoOn(afterLogin)
	}
	// A mail program may end the link at a comma that a browser would take for part of a login.
	for _, host := range []string{afterLogin, loginIfHost(authority)} {
		if end := strings.IndexFunc(host, func(r rune) bool { return !inHost(r) }); end >= 0 {
			host = host[:end]
		}
		f.addHost(withoutProse(host))
	}
}

// withoutCutEntity drops what may be only the start of an entity.
func withoutCutEntity(text []byte) []byte {
	rest := bytes.TrimRightFunc(text, func(r rune) bool { return '0' <= r && r <= '9' || 'a' <= r|0x20 && r|0x20 <= 'z' })
	if whole, found := bytes.CutSuffix(bytes.TrimSuffix(rest, []byte("#")), []byte("&")); found {
		return whole
	}
	return text
}

// loginIfHost returns the start of "example.com,ann@example.net".
func loginIfHost(authority string) string {
	login, _, found := strings.Cut(authority, "@")
	if found && strings.ContainsAny(login, ",;()[]'|，、；（）") {
		return login
	}
	return ""
}

// addAttribute reads the value that text begins with, as the WHATWG's URL standard does.
func (f *Finder) addAttribute(text []byte) {
	cut, ends := len(text) == MaxStart, spaces+">"
	text = bytes.TrimLeft(text, spaces)
	if len(text) > 0 && (text[0] == '"' || text[0] == '\'') {
		text, ends = text[1:], string(text[:1])
	}
	if end := bytes.IndexAny(text, ends); end >= 0 {
		text, cut = text[:end], false
	}
	if cut {
		text = withoutCutEntity(text)
	}
	link := strings.TrimFunc(html.UnescapeString(string(text)), func(r rune) bool { return r <= ' ' })
	if strings.ContainsAny(link, "\t\r\n") {
		link = strings.NewReplacer("\t", "", "\r", "", "\n", "").Replace(link)
	}

	scheme, rest, hasScheme := strings.Cut(link, ":")
	switch scheme = strings.ToLower(scheme); {
	case hasScheme && (scheme == "http" || scheme == "https" || scheme == "ftp" || scheme == "file"):
	case len(link)-len(strings.TrimLeft(link, `/\`)) >= 2:
		rest = link
	default:
		f.Truncated = f.Truncated || cut && mayGetHost(link)
		return
	}
	authority, ended := cutAuthority(strings.TrimLeft(rest, `/\`))
	f.Truncated = f.Truncated || cut && !ended
	host, _, _ := strings.Cut(authority[strings.LastIndexByte(authority, '@')+1:], ":")
	f.addHost(host)
}

// mayGetHost reports whether more text could make this the start of a link with a host.
func mayGetHost(start string) bool {
	start = strings.ToLower(start)
	return slices.ContainsFunc([]string{"https", "ftp", "file", "/", `\`}, func(whole string) bool { return strings.HasPrefix(whole, start) })
}

func cutAuthority(link string) (authority string, ended bool) {
	if end := strings.IndexAny(link, `/\?#`); end >= 0 {
		return link[:end], true
	}
	return link, false
}

func (f *Finder) addHost(host string) {
	if host == "" || f.hosts[host] {
		return
	}
	if len(f.hosts) == MaxHosts || slices.ContainsFunc(labelsOf(host), func(label string) bool { return len(label) > longLabel }) {
		f.Truncated = true
		return
	}
	f.hosts[strings.Clone(host)] = true
	if domain := registered(host); domain != "" && !slices.Contains(f.Domains, domain) {
		f.Domains = append(f.Domains, domain)
	}
}
