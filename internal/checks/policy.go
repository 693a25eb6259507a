package checks

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/safetext"
)

type policySettings struct {
	tomlfile.Where
	Server string `toml:"server" default:"required" doc:"Where the policy server listens: inet:HOST:PORT or unix:PATH."`
}

func policyType() builtin {
	return builtin{settings: &policySettings{}, role: configured.Delegated}
}

func (s *policySettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	return &policy{parseServer(s.Server, s.Where, p)}
}

// policy plays Postfix's part in SMTPD_POLICY_README.
type policy struct{ server server }

func (*policy) Needs() check.Need { return check.Recipient }

func (p *policy) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	return p.server.talk(ctx, func(conn *connection) (check.Result, error) {
		if _, err := io.WriteString(conn, policyRequest(mail)); err != nil {
			return check.Result{}, err
		}
		return readPolicy(conn)
	})
}

func policyRequest(mail *check.Mail) string {
	var b strings.Builder
	add := func(name, value string) { b.WriteString(name + "=" + safetext.Line(value) + "\n") }
	add("request", "smtpd_access_policy")
	add("protocol_state", "RCPT")
	add("protocol_name", "ESMTP")
	add("client_address", cmp.Or(clientIP(mail), "unknown"))
	add("client_name", cmp.Or(mail.Client.Name, "unknown"))
	add("reverse_client_name", cmp.Or(mail.Client.Name, "unknown"))
	add("helo_name", mail.Client.Helo)
	add("sasl_username", mail.Client.Login)
	add("sender", address.Parse(mail.Sender).String())
	add("recipient", address.Parse(mail.Recipient).String())
	add("recipient_count", "0") // as Postfix does before DATA
	add("queue_id", mail.QueueID)
	add("instance", cmp.Or(mail.ID, rand.Text()))
	add("size", strconv.FormatInt(mail.Size, 10))
	if mail.Client.TLS {
		add("encryption_protocol", "TLS")
	}
	return b.String() + "\n"
}

func readPolicy(from io.Reader) (check.Result, error) {
	r, action := bufio.NewReader(from), ""
	for {
		line, err := r.ReadString('\n')
		if err != nil {
			return check.Result{}, err
		}
		line = strings.TrimRight(line, "\r\n")
		name, value, found := strings.Cut(line, "=")
		switch {
		case line == "":
			return policyResult(action)
		case !found:
			return check.Result{}, nonsense(line)
		case name == "action":
			action = value
		}
	}
}

var (
	policyAction  = regexp.MustCompile(`^\s*(\S*)\s*(.*)`)
	policyRefusal = regexp.MustCompile(`^[45]\d\d\s`)
	policyNumber  = regexp.MustCompile(`^\d+$`)
)

// policyResult reads an action of access(5).
func policyResult(action string) (check.Result, error) {
	match := policyAction.FindStringSubmatch(action)
	word, text := strings.ToUpper(match[1]), match[2]
	switch word {
	case "OK", "PERMIT":
		return verdictAccept.result(text), nil
	case "DUNNO", "DEFER_IF_REJECT", "INFO", "WARN":
		return verdictContinue.result(text), nil
	case "REJECT":
		return verdictReject.result(text), nil
	case "DEFER", "DEFER_IF_PERMIT":
		return verdictDefer.result(text), nil
	case "HOLD":
		return verdictHold.result(text), nil
	case "DISCARD":
		return verdictDiscard.result(text), nil
	case "PREPEND":
		if field, ok := parseField(text); ok {
			return check.Result{Action: string(verdictContinue), Header: []check.Field{field}}, nil
		}
	case "BCC", "FILTER", "REDIRECT":
		return check.Result{}, fmt.Errorf("%w: only Postfix can carry out %.200q", configured.ErrUndecided, action)
	}
	switch {
	case policyRefusal.MatchString(action):
		return refusal(action), nil
	case policyNumber.MatchString(action): // all digits means OK
		return verdictAccept.result(""), nil
	}
	return check.Result{}, nonsense(action)
}
