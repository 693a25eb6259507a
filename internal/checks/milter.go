package checks

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/d--j/go-milter"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/safetext"
)

type milterSettings struct {
	tomlfile.Where
	Server string            `toml:"server" default:"required" doc:"Where the milter listens: inet:HOST:PORT or unix:PATH."`
	Macros map[string]string `toml:"macros" doc:"The macros to add or replace, such as daemon_name, and their values."`
}

func milterType() builtin {
	return builtin{settings: &milterSettings{}}
}

func (s *milterSettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	m := &milterCheck{server: parseServer(s.Server, s.Where, p), macros: map[string]string{}}
	for name, value := range s.Macros {
		name = strings.Trim(name, "{}")
		if !validName.MatchString(name) {
			p.Addf(s.At("macros"), "%q is not the name of a macro", name)
		}
		if len(name) > 1 {
			name = "{" + name + "}"
		}
		m.macros[name] = value
	}
	return m
}

// milterCheck replays a whole SMTP session to a milter, after the message, as
// if the original client had connected.
type milterCheck struct {
	server server
	macros map[string]string
}

func (*milterCheck) Needs() check.Need { return check.Body }

func (m *milterCheck) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	return m.server.talk(ctx, func(conn *connection) (check.Result, error) {
		conn.allowance += 2 * mail.Size // it may send back a new body
		macros, names := m.macrosFor(mail)
		client := milter.NewClient(m.server.network, m.server.address,
			milter.WithDialer(dialed{conn}),
			milter.WithReadTimeout(0), milter.WithWriteTimeout(0), // ctx ends the connection
			milter.WithMacroRequest(milter.StageConnect, names))
		session, err := client.Session(macros)
		if err != nil {
			return check.Result{}, err
		}
		defer func() { _ = session.Close() }()
		return (&replay{session: session, macros: macros, mail: mail}).run()
	})
}

// dialed hands go-milter a connection that is already open.
type dialed struct{ conn net.Conn }

func (d dialed) Dial(_, _ string) (net.Conn, error) { return d.conn, nil }

// macrosFor also returns the names to send at connect, which is all of them: a
// milter sees those at every later stage.
func (m *milterCheck) macrosFor(mail *check.Mail) (*milter.MacroBag, []milter.MacroName) {
	values := map[string]string{
		milter.MacroMTAFQDN:    mail.Hostname,
		milter.MacroDaemonName: mail.Hostname,
		milter.MacroQueueId:    cmp.Or(mail.QueueID, mail.ID),
		milter.MacroClientAddr: clientIP(mail),
		milter.MacroClientName: cmp.Or(mail.Client.Name, "unknown"),
		milter.MacroMailAddr:   mail.Sender,
		"_":                    fmt.Sprintf("%s [%s]", cmp.Or(mail.Client.Name, "unknown"), clientIP(mail)),
	}
	if mail.Client.Login != "" {
		values[milter.MacroAuthAuthen] = mail.Client.Login
		values[milter.MacroAuthType] = "unknown" // opendkim signs when this is set
	}
	if mail.Client.TLS {
		values[milter.MacroTlsVersion] = "TLS"
	}
	maps.Copy(values, m.macros)
	macros := milter.NewMacroBag()
	for name, value := range values {
		macros.Set(name, safetext.Line(value))
	}
	return macros, slices.Sorted(maps.Keys(values))
}

// replay is one session. Each step returns the milter's answer.
type replay struct {
	session *milter.ClientSession
	macros  *milter.MacroBag
	mail    *check.Mail
	refused []string
	edits   []milter.ModifyAction
}

func (r *replay) run() (check.Result, error) {
	var answer *milter.Action
	for _, step := range []func() (*milter.Action, error){
		r.connect, r.helo, r.sender, r.recipients, r.session.DataStart, r.header, r.body,
	} {
		var err error
		answer, err = step()
		if err != nil {
			return check.Result{}, err
		}
		if answer.Type != milter.ActionContinue {
			break
		}
	}
	return r.result(answer)
}

func (r *replay) connect() (*milter.Action, error) {
	ip, family := clientIP(r.mail), milter.FamilyInet
	name := cmp.Or(safetext.Line(r.mail.Client.Name), "["+ip+"]")
	switch {
	case ip == "":
		name, family = "unknown", milter.FamilyUnknown
	case strings.Contains(ip, ":"):
		family = milter.FamilyInet6
	}
	return r.session.Conn(name, family, 0, ip)
}

func (r *replay) helo() (*milter.Action, error) {
	return r.session.Helo(safetext.Line(r.mail.Client.Helo))
}

func (r *replay) sender() (*milter.Action, error) {
	return r.session.Mail(safetext.Line(r.mail.Sender), "")
}

// recipients goes on while any recipient is left, as an MTA would. When none
// is, a deferral outweighs a rejection, so that nobody loses mail.
func (r *replay) recipients() (*milter.Action, error) {
	var mildest *milter.Action
	for _, recipient := range r.mail.Recipients {
		r.macros.Set(milter.MacroRcptAddr, safetext.Line(recipient))
		answer, err := r.session.Rcpt(safetext.Line(recipient), "")
		switch {
		case err != nil:
			return nil, err
		case answer.Type == milter.ActionContinue:
		case answer.Type == milter.ActionTempFail, !answer.StopProcessing():
			return answer, nil
		default:
			r.refused = append(r.refused, recipient)
			if mildest == nil || answer.SMTPCode < mildest.SMTPCode {
				mildest = answer
			}
		}
	}
	if mildest != nil && len(r.refused) == len(r.mail.Recipients) {
		return mildest, nil
	}
	return &milter.Action{Type: milter.ActionContinue}, nil
}

// maxMilterField is where a field's value is cut. libmilter hangs up on a packet
// of more than 64 KiB, and would do so at every retry.
const maxMilterField = 60000

func (r *replay) header() (*milter.Action, error) {
	// Milters expect a bare LF in a fold, and a NUL would end the value.
	wire := strings.NewReplacer("\r\n", "\n", "\x00", " ")
	for _, field := range r.mail.Header {
		value := wire.Replace(field.Value[:min(len(field.Value), maxMilterField)])
		if !r.session.ProtocolOption(milter.OptHeaderLeadingSpace) {
			value = strings.TrimPrefix(value, " ")
		}
		answer, err := r.session.HeaderField(wire.Replace(field.Name), value, nil)
		if err != nil || answer.Type != milter.ActionContinue {
			return answer, err
		}
	}
	return r.session.HeaderEnd()
}

func (r *replay) body() (answer *milter.Action, err error) {
	body := bufio.NewReader(r.mail.Open())
	for line := ""; line != "\r\n"; { // to the empty line that ends the header
		line, err = body.ReadString('\n')
		if err != nil {
			return nil, fmt.Errorf("reading the message: %w", err)
		}
	}
	// go-milter refuses to end a message that has had no chunk.
	if _, err := body.Peek(1); errors.Is(err, io.EOF) {
		body.Reset(strings.NewReader("\r\n"))
	}
	r.edits, answer, err = r.session.BodyReadFrom(body)
	return answer, err
}

func (r *replay) result(answer *milter.Action) (check.Result, error) {
	result := verdictContinue.result("")
	switch answer.Type {
	case milter.ActionTempFail: // with no reply of its own, this is how a milter reports a fault
		return check.Result{}, fmt.Errorf("%w: the milter reports a temporary failure", configured.ErrUndecided)
	case milter.ActionReject, milter.ActionRejectWithCode:
		result = refusal(answer.SMTPReply)
	case milter.ActionDiscard:
		result = verdictDiscard.result("")
	}
	var added []check.Field
	for _, edit := range r.edits {
		switch edit.Type {
		case milter.ActionAddHeader, milter.ActionInsertHeader:
			added = append(added, check.Field{Name: edit.HeaderName, Value: edit.HeaderValue})
		case milter.ActionQuarantine:
			if !result.Hit {
				result = verdictHold.result(edit.Reason)
			}
		}
	}
	result.Header, result.Symbols = added, r.refused
	return result, nil
}
