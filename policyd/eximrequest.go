package policyd

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/mail/parts"
	"github.com/postern/postern/internal/mail/safetext"
)

// eximAttributes are what postern.acl sends beyond Postfix's attributes.
type eximAttributes struct {
	prdr         bool
	proxyAddress string
	passed       int64
	command      string // RCPT, as the client sent it
	mailCommand  string // MAIL likewise, if postern_mail was called

	recipients []string // from routerNames
	headers    string
	signers    string
	signatures []eximSignature
	checks     map[string]check.Result
	parts      []parts.Named
}

func (r *request) setForExim(name, value string) (err error) {
	switch e := r.exim; name {
	case "client_name", "helo_name", "sasl_username", "sender", "recipient":
		if value, err = decode(value); err == nil {
			err = r.set(name, value)
		}
	case "prdr":
		e.prdr = value == "yes"
	case "proxy_address":
		e.proxyAddress = value
	case "passed":
		e.passed, err = parseCount(value)
	case "command":
		e.command, err = decode(value)
	case "mail_command":
		e.mailCommand, err = decode(value)
	case "recipients":
		value, err = decode(value)
		e.recipients = routerNames(value)
	case "headers":
		e.headers, err = decode(value)
	case "dkim_signers":
		e.signers, err = decode(value)
	case "dkim":
		err = e.addSignature(value)
	case "check":
		err = e.addCheck(value)
	case "part":
		var part parts.Named
		err = decodeFields(value, &part.Type, &part.Disposition, &part.Name)
		e.parts = append(e.parts, part)
	default:
		err = r.set(name, value)
	}
	return err
}

func decode(value string) (string, error) {
	text, err := base64.StdEncoding.DecodeString(value)
	return string(text), err
}

// decodeFields reads values with commas between them.
func decodeFields(value string, into ...*string) (err error) {
	fields := strings.Split(value, ",")
	if len(fields) != len(into) {
		return fmt.Errorf("%d fields, not %d", len(fields), len(into))
	}
	for i, field := range fields {
		if *into[i], err = decode(field); err != nil {
			return err
		}
	}
	return nil
}

func (e *eximAttributes) addSignature(value string) error {
	var s eximSignature
	err := decodeFields(value, &s.domain, &s.selector, &s.status, &s.reason, &s.algorithm, &s.keyBits, &s.signedNames, &s.expires, &s.bodyLength)
	e.signatures = append(e.signatures, s)
	return err
}

func (e *eximAttributes) addCheck(value string) error {
	var name, hit, score, text string
	if err := decodeFields(value, &name, &hit, &score, &text); err != nil {
		return err
	}
	result := check.Result{Text: safetext.Line(text)}
	switch hit {
	case "yes", "true":
		result.Hit = true
	case "no", "false", "":
	default:
		return fmt.Errorf("the hit of %.40q is %.40q, not yes or no", name, hit)
	}
	if score != "" {
		var err error
		result.Score, err = strconv.ParseFloat(score, 64)
		if err != nil || math.IsNaN(result.Score) || math.IsInf(result.Score, 0) {
			return fmt.Errorf("the score of %.40q is %.40q, not a number", name, score)
		}
	}
	if name == "" {
		return errors.New("it has no name")
	}
	if e.checks == nil {
		e.checks = map[string]check.Result{}
	}
	e.checks[name] = result
	return nil
}

// routerNames reads $recipients. It gives each address as an ACL or a router has
// it in $local_part@$domain: without quotes and backslashes, in lower case.
func routerNames(list string) []string {
	var names []string
	var name []byte
	quoted := false
	list = lowerASCII(list)
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '\\' && i+1 < len(list):
			i++
			name = append(name, list[i])
		case c == '"':
			quoted = !quoted
		case !quoted && strings.HasPrefix(list[i:], ", "):
			names, name = append(names, string(name)), name[:0]
			i++
		default:
			name = append(name, c)
		}
	}
	if len(name) > 0 {
		names = append(names, string(name))
	}
	return names
}

// lowerASCII folds case as Exim does, byte by byte.
func lowerASCII(s string) string {
	lower := []byte(s)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return string(lower)
}
