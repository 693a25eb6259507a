package checks

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/textproto"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/safetext"
)

type spamdSettings struct {
	tomlfile.Where
	Server string `toml:"server" doc:"Where spamd listens: inet:HOST:PORT or unix:PATH."`
	User   string `toml:"user" doc:"The user whose preferences and Bayes data spamd applies."`
}

func spamdType() builtin {
	return builtin{settings: &spamdSettings{Server: "inet:127.0.0.1:783"}, maxSize: 2 << 20}
}

func (s *spamdSettings) build(deps Deps, p *tomlfile.Problems) check.Check {
	if s.User != safetext.Line(s.User) {
		p.Addf(s.At("user"), "user must be one line of text")
	}
	return &spamd{server: parseServer(s.Server, s.Where, p), user: s.User, now: deps.Now}
}

// spamd uses the SYMBOLS command of SpamAssassin's spamc protocol.
type spamd struct {
	server server
	user   string
	now    func() time.Time
}

func (*spamd) Needs() check.Need { return check.Body }

func (s *spamd) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	size, err := measure(mail)
	if err != nil {
		return check.Result{}, err
	}
	trace := traceFields(mail, s.now())
	head := fmt.Sprintf("SYMBOLS SPAMC/1.5\r\nContent-length: %d\r\n", int64(len(trace))+size)
	if s.user != "" {
		head += "User: " + s.user + "\r\n"
	}
	return s.server.talk(ctx, func(conn *connection) (check.Result, error) {
		if err := conn.sendAll(head+"\r\n"+trace, mail); err != nil {
			return check.Result{}, err
		}
		return readSpamd(conn)
	})
}

// traceFields writes the fields from which SpamAssassin learns the envelope: a
// milter is not given the MTA's own (RFC 5321 section 4.4).
func traceFields(mail *check.Mail, now time.Time) string {
	c, from := mail.Client, "unknown"
	if ip := clientIP(mail); ip != "" {
		if strings.Contains(ip, ":") {
			ip = "IPv6:" + ip
		}
		from = fmt.Sprintf("%s (%s [%s])", traceWord(c.Helo), traceWord(c.Name), ip)
	}
	protocol := "ESMTP" // RFC 3848
	if c.TLS {
		protocol += "S"
	}
	if c.Login != "" {
		protocol += "A"
	}
	// Only under the name Postfix does SpamAssassin take the host name as
	// looked up and the HELO as the client's word.
	return fmt.Sprintf("Return-Path: <%s>\r\nReceived: from %s\r\n\tby %s (Postfix) with %s id %s;\r\n\t%s\r\n",
		safetext.Line(mail.Sender), from, traceWord(mail.Hostname), protocol, traceWord(mail.QueueID), now.Format(time.RFC1123Z))
}

var unsafeInTrace = regexp.MustCompile(`[^A-Za-z0-9._:\[\]-]`)

// traceWord keeps a client's text from passing for another part of the field.
func traceWord(text string) string {
	return cmp.Or(unsafeInTrace.ReplaceAllString(text[:min(len(text), 255)], "_"), "unknown")
}

var (
	spamdSuccess = regexp.MustCompile(`^SPAMD/\d+\.\d+ +0 `)
	spamdVerdict = regexp.MustCompile(`^(?i:(true|yes)|false|no) *; *(-?[\d.]+) */ *-?[\d.]+$`)
)

func readSpamd(from io.Reader) (check.Result, error) {
	r := textproto.NewReader(bufio.NewReader(from))
	status, err := r.ReadLine()
	if err != nil {
		return check.Result{}, err
	}
	if !spamdSuccess.MatchString(status) {
		return check.Result{}, fmt.Errorf("spamd said %.200q", status)
	}
	header, err := r.ReadMIMEHeader()
	if err != nil {
		return check.Result{}, err
	}
	body, err := io.ReadAll(r.R)
	if err != nil {
		return check.Result{}, err
	}
	if header.Get("Content-length") != strconv.Itoa(len(body)) {
		return check.Result{}, io.ErrUnexpectedEOF
	}
	match := spamdVerdict.FindStringSubmatch(header.Get("Spam"))
	if match == nil {
		return check.Result{}, nonsense(header.Get("Spam"))
	}
	score, err := strconv.ParseFloat(match[2], 64)
	if err != nil {
		return check.Result{}, nonsense(match[0])
	}
	symbols := strings.Fields(strings.ReplaceAll(string(body), ",", " "))
	return check.Result{Hit: match[1] != "", Score: score, Text: strings.Join(symbols, ","), Symbols: symbols}, nil
}
