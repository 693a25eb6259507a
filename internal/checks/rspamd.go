package checks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/safetext"
)

type rspamdSettings struct {
	tomlfile.Where
	URL        string `toml:"url" secret:"true" doc:"Where rspamd's normal worker listens."`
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
	Error       string              `json:"error"`
	Score       *float64            `json:"score"`
	RejectScore float64             `json:"required_score"`
	Thresholds  map[string]float64  `json:"thresholds"` // by action; rspamd 3.4 sends none
	Action      string              `json:"action"`
	Symbols     map[string]struct{} `json:"symbols"`
	Messages    struct {
		SMTP string `json:"smtp_message"`
	} `json:"messages"`
}

const (
	softReject = "soft reject"
	// withoutDelays are settings that switch off the modules that say softReject.
	withoutDelays = `{"symbols_disabled":["GREYLIST_CHECK","GREYLIST_SAVE","RATELIMIT_CHECK","RATELIMIT_UPDATE"]}`
	// stockSpamScore is where rspamd, as shipped, starts to add a header.
	stockSpamScore = 6
	// leastMaxMessage is below any max_message that a site would set.
	leastMaxMessage = 64 << 10
)

func (*rspamd) Needs() check.Need { return check.Body }

func (r *rspamd) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	answer, err := r.scan(ctx, mail, "")
	if errors.Is(err, errNoResponse) && mail.Size > leastMaxMessage {
		answer, err = r.scanLarge(ctx, mail)
	}
	// A soft reject takes the place of the verdict, and may end the scan before
	// there is a score.
	verdict := answer
	if err == nil && answer.Action == softReject {
		verdict, err = r.scan(ctx, mail, withoutDelays)
	}
	if err != nil {
		return check.Result{}, err
	}
	symbols := slices.AppendSeq(slices.Collect(maps.Keys(answer.Symbols)), maps.Keys(verdict.Symbols))
	slices.Sort(symbols)
	return check.Result{
		Hit:     verdict.isSpam(),
		Score:   *verdict.Score,
		Text:    answer.Messages.SMTP,
		Symbols: slices.Compact(symbols),
		Action:  answer.Action,
	}, nil
}

// scanLarge is the second try with a large message. Over its max_message rspamd
// hangs up without a word, as it does when it restarts. The size is to blame if
// it takes a test mail and then hangs up again.
func (r *rspamd) scanLarge(ctx context.Context, mail *check.Mail) (rspamdAnswer, error) {
	if _, err := r.scan(ctx, configured.TestMail(mail.Hostname), ""); err != nil {
		return rspamdAnswer{}, err
	}
	answer, err := r.scan(ctx, mail, "")
	if errors.Is(err, errNoResponse) && ctx.Err() == nil {
		return rspamdAnswer{}, configured.ErrOversize
	}
	return answer, err
}

func (r *rspamd) scan(ctx context.Context, mail *check.Mail, settings string) (rspamdAnswer, error) {
	size, err := measure(mail)
	if err != nil {
		return rspamdAnswer{}, err
	}
	header := r.envelope(mail)
	if settings != "" {
		header.Set("Settings", settings)
	}
	var answer rspamdAnswer
	open := func() io.ReadCloser { return io.NopCloser(mail.Open()) }
	if err := r.service.post(ctx, header, size, open, &answer); err != nil {
		return rspamdAnswer{}, err
	}
	if answer.Error != "" || answer.Score == nil || answer.Action == "" {
		return rspamdAnswer{}, fmt.Errorf("%s: no verdict in the answer; its error is %.200q", r.service.url.Host, answer.Error)
	}
	return answer, nil
}

func (a rspamdAnswer) isSpam() bool {
	if a.Action != softReject {
		return isSpamAction(a.Action)
	}
	if len(a.Thresholds) == 0 {
		return *a.Score >= stockSpamScore || a.RejectScore > 0 && *a.Score >= a.RejectScore
	}
	for action, score := range a.Thresholds {
		if isSpamAction(action) && *a.Score >= score {
			return true
		}
	}
	return false
}

func isSpamAction(action string) bool {
	return !slices.Contains([]string{"no action", "greylist", softReject}, action)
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
