package console

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
)

const mostTried = 20 // recipients

type tryPage struct {
	Door   string
	Doors  []choice
	Result *explain.Result
}

type choice struct{ Value, Label string }

func (v *visit) tryPage() error { return v.showTry(nil) }

func (v *visit) showTry(result *explain.Result) error {
	return v.render("try", "Try a message", tryPage{Door: v.doorName(), Result: result, Doors: []choice{
		{"milter", "Milter"}, {"postfix", "Postfix policy service"}, {"exim", "Exim"}, {"exim-prdr", "Exim, with PRDR"}, {"local", "Local mail"},
	}})
}

// doorName is by default a door that the policy has.
func (v *visit) doorName() string {
	if v.setup.Policyd != nil && v.setup.Milter == nil {
		return cmp.Or(v.field("door"), "postfix")
	}
	return cmp.Or(v.field("door"), "milter")
}

func (v *visit) try() error {
	c, err := v.readCase()
	if err == nil {
		c.Message, err = v.readUpload()
	}
	if err != nil {
		return v.refuse(v.tryPage, "%v", err)
	}
	if c.Message != nil {
		defer func() { _ = c.Message.Close() }()
	}
	result := explain.Play(v.ctx, v.setup, c)
	for _, fault := range v.setup.Lists.Faults() {
		result.Notes = append(result.Notes, fmt.Sprintf("%s is not current: %v", fault.Source, fault.Err))
	}
	return v.showTry(result)
}

func (v *visit) readCase() (c explain.Case, err error) {
	c.Door, err = explain.ParseDoor(v.doorName())
	if err != nil {
		return c, err
	}
	ip, ok := address.ParseIP(v.field("client"))
	port, err := strconv.ParseUint(cmp.Or(v.field("port"), "25"), 10, 16)
	switch {
	case !ok && v.field("client") != "":
		return c, fmt.Errorf("the client %q is not an IP address", v.field("client"))
	case !ok && c.Door != door.LocalMilter:
		return c, errors.New("give the IP address of the client that connects")
	case err != nil:
		return c, errors.New("the port must be a number from 0 to 65535")
	}
	c.Peer = door.Peer{IP: ip, Name: v.field("name"), Helo: v.field("helo"), Login: v.field("login"), TLS: v.field("tls") != "", Port: int(port)}
	c.SetSender(v.field("sender"))

	recipients := explain.SplitRecipients(strings.Trim(v.field("recipients"), ", "))
	if recipients[0] == "" || len(recipients) > mostTried {
		return c, fmt.Errorf("give from 1 to %d recipients", mostTried)
	}
	for _, text := range recipients {
		err = c.AddRecipient(text)
		if err != nil {
			return c, err
		}
	}
	return c, nil
}

// readUpload returns nil if no file was chosen.
func (v *visit) readUpload() (*message.Message, error) {
	file, about, err := v.r.FormFile("message")
	if errors.Is(err, http.ErrMissingFile) || errors.Is(err, http.ErrNotMultipart) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	m, err := message.Read(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", about.Filename, err)
	}
	return m, nil
}
