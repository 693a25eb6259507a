package checks

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/safetext"
)

type rspamdSettings struct {
	tomlfile.Where
	URL        string `toml:"url" doc:"Where rspamd's normal worker listens."`
	SettingsID string `toml:"settings_id" doc:"The id of an entry in rspamd's settings module, to apply to each scan."`
}

func rspamdType() builtin {
	// The size is below rspamd's own max_message.
	return builtin{settings: &rspamdSettings{URL: "http://127.0.0.1:11333"}, maxSize: 40 << 20}
}

func (s *rspamdSettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	service := parseWebService(s.URL, s.Where, p)
	if base := service.url.JoinPath(); base.Path != "/checkv2" {
		service.url = base.JoinPath("checkv2")
	}
	return &rspamd{service: service, settingsID: s.SettingsID}
}

// rspamd speaks the protocol of https://rspamd.com/doc/developers/protocol.html.
type rspamd struct {
	service    webService
	settingsID string
}

type rspamdAnswer struct {
	Error    string              `json:"error"`
	Score    *float64            `json:"score"`
	Action   string              `json:"action"`
	Symbols  map[string]struct{} `json:"symbols"`
	Messages struct {
		SMTP string `json:"smtp_message"`
	} `json:"messages"`
}

func (*rspamd) Needs() check.Need { return check.Body }

func (r *rspamd) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	size, err := measure(mail)
	if err != nil {
		return check.Result{}, err
	}
	var answer rspamdAnswer
	open := func() io.ReadCloser { return io.NopCloser(mail.Open()) }
	if err := r.service.post(ctx, r.envelope(mail), size, open, &answer); err != nil {
		return check.Result{}, err
	}
	if answer.Error != "" || answer.Score == nil || answer.Action == "" {
		return check.Result{}, fmt.Errorf("%s: no verdict in the answer; its error is %.200q", r.service.url.Host, answer.Error)
	}
	return check.Result{
		Hit:     !slices.Contains([]string{"no action", "greylist", "soft reject"}, answer.Action),
		Score:   *answer.Score,
		Text:    answer.Messages.SMTP,
		Symbols: slices.Sorted(maps.Keys(answer.Symbols)),
		Action:  answer.Action,
	}, nil
}

func (r *rspamd) envelope(mail *check.Mail) http.Header {
	header := http.Header{}
	add := func(name, value string) {
		if value != "" {
			header.Add(name, safetext.Line(value))
		}
	}
	add("IP", clientIP(mail))
	add("Hostname", mail.Client.Name)
	add("Helo", mail.Client.Helo)
	add("User", mail.Client.Login)
	add("From", "<"+mail.Sender+">")
	for _, recipient := range mail.Recipients {
		add("Rcpt", "<"+recipient+">")
	}
	add("Queue-Id", mail.QueueID)
	add("MTA-Name", mail.Hostname)
	add("Settings-ID", r.settingsID)
	return header
}
