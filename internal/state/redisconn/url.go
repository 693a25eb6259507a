package redisconn

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
)

// target is what a URL says. It is not parsed by net/url, whose errors quote
// their input, and which takes an unescaped password for a host or a path. No
// error here repeats any part of the URL.
type target struct {
	addrs          []string // one server, or the sentinels
	master         string   // set for Sentinel
	db             int
	tls            bool
	user, password string

	sentinelUser, sentinelPassword string
	caFile, certFile, keyFile      string
}

func parseURL(raw, dir string) (target, error) {
	var t target
	scheme, rest, _ := strings.Cut(raw, "://")
	scheme, sentinel := strings.CutSuffix(strings.ToLower(scheme), "+sentinel")
	if scheme != "redis" && scheme != "rediss" {
		return t, errors.New("a Redis URL begins with redis://, rediss://, redis+sentinel:// or rediss+sentinel://")
	}
	t.tls = scheme == "rediss"
	if at := strings.LastIndexByte(rest, '@'); at >= 0 {
		if err := t.setLogin(rest[:at]); err != nil {
			return t, err
		}
		rest = rest[at+1:]
	}
	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	port := "6379"
	if sentinel {
		port = "26379"
		t.master, path, _ = strings.Cut(path, "/")
		if t.master == "" {
			return t, errors.New("a Sentinel URL needs the master's name, as in redis+sentinel://HOST,HOST/NAME")
		}
	}
	if err := t.setAddrs(hosts, port); err != nil {
		return t, err
	}
	if path != "" {
		db, err := strconv.ParseUint(path, 10, 16)
		if err != nil {
			return t, errors.New("the Redis URL's database must be a number")
		}
		t.db = int(db)
	}
	err := t.setOptions(query, dir)
	return t, err
}

var errEscape = errors.New("in a Redis URL's password, write / ? # @ & and % as %2F %3F %23 %40 %26 and %25")

func (t *target) setLogin(login string) error {
	user, password, hasUser := strings.Cut(login, ":")
	if !hasUser {
		user, password = "", login // as redis-cli reads it
	}
	var userErr, passwordErr error
	t.user, userErr = url.PathUnescape(user)
	t.password, passwordErr = url.PathUnescape(password)
	if userErr != nil || passwordErr != nil || strings.ContainsAny(login, "/?#") {
		return errEscape
	}
	return nil
}

func (t *target) setAddrs(hosts, defaultPort string) error {
	for hostPort := range strings.SplitSeq(hosts, ",") {
		if !strings.Contains(hostPort, ":") || strings.HasSuffix(hostPort, "]") {
			hostPort += ":" + defaultPort
		}
		host, port, err := net.SplitHostPort(hostPort)
		if err != nil || !validHost(host) {
			return errors.New("the Redis URL needs a host: a name, an IPv4 address, or an IPv6 address in brackets")
		}
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return errors.New("the Redis URL's port must be a number from 1 to 65535")
		}
		t.addrs = append(t.addrs, net.JoinHostPort(host, port))
	}
	if len(t.addrs) > 1 && t.master == "" {
		return errors.New("only a redis+sentinel:// URL can name several hosts")
	}
	return nil
}

func validHost(host string) bool {
	const nameCharacters = "abcdefghijklmnopqrstuvwxyz0123456789.-_"
	_, err := netip.ParseAddr(host)
	return err == nil || host != "" && strings.Trim(strings.ToLower(host), nameCharacters) == ""
}

func (t *target) setOptions(query, dir string) error {
	options := map[string]*string{
		"sentinel_username": &t.sentinelUser, "sentinel_password": &t.sentinelPassword,
		"ca_file": &t.caFile, "cert_file": &t.certFile, "key_file": &t.keyFile,
	}
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		name, escaped, _ := strings.Cut(pair, "=")
		value, err := url.PathUnescape(escaped)
		isFile := strings.HasSuffix(name, "_file")
		switch {
		case options[name] == nil || escaped == "":
			return errors.New("a Redis URL's options are ca_file, cert_file, key_file, sentinel_username and sentinel_password, each with a value")
		case err != nil:
			return errEscape
		case isFile && !t.tls:
			return errors.New(name + " needs TLS: begin the URL with rediss")
		case !isFile && t.master == "":
			return errors.New(name + " needs a redis+sentinel:// URL")
		case isFile && !filepath.IsAbs(value):
			value = filepath.Join(dir, value)
		}
		*options[name] = value
	}
	if (t.certFile == "") != (t.keyFile == "") {
		return errors.New("a Redis URL needs cert_file and key_file together")
	}
	return nil
}

// name tells the server from others in a message, without any login.
func (t target) name() string {
	name := strings.Join(t.addrs, ",")
	if t.master != "" {
		name += "/" + t.master
	}
	if t.db != 0 {
		name += "/" + strconv.Itoa(t.db)
	}
	return "redis " + name
}
