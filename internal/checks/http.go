package checks

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"golang.org/x/net/http/httpguts"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/task"
)

type httpSettings struct {
	tomlfile.Where
	URL            string            `toml:"url" secret:"true" default:"required" doc:"The http or https URL that the facts are posted to. A user and password in it are sent as Basic authentication."`
	Needs          string            `toml:"needs" enum:"envelope,recipient,header,body" doc:"How much of the mail the service must see. With \"recipient\", it is asked once for each recipient. With \"header\" or \"body\", it is asked after the message."`
	RequestHeaders map[string]string `toml:"request_headers" secret:"true" doc:"The HTTP headers to send with each request, such as Authorization."`
}

func httpType() builtin {
	return builtin{settings: &httpSettings{Needs: "envelope"}}
}

func (s *httpSettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	header := http.Header{"Content-Type": {"application/json"}}
	for name, value := range s.RequestHeaders {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			p.Addf(s.At("request_headers"), "the request header %q has a name or a value that HTTP cannot carry", name)
		}
		header.Set(name, value)
	}
	needs := map[string]check.Need{"envelope": check.Envelope, "recipient": check.Recipient, "header": check.Header, "body": check.Body}
	return &httpCheck{service: parseWebService(s.URL, s.Where, p), needs: needs[s.Needs], header: header}
}

// httpCheck asks the operator's own service. The JSON on both sides is a public
// interface, described in docs/plugins.md.
type httpCheck struct {
	service webService
	needs   check.Need
	header  http.Header
}

type httpFacts struct {
	ID         string      `json:"id"`
	Client     httpClient  `json:"client"`
	Hostname   string      `json:"hostname"`
	Relayed    bool        `json:"relayed"`
	Sender     string      `json:"sender"`
	Recipient  string      `json:"recipient"`
	Recipients []string    `json:"recipients"`
	QueueID    string      `json:"queue_id"`
	Size       int64       `json:"size"`
	FromDomain string      `json:"from_domain"`
	Header     []httpField `json:"header"`
}

type httpClient struct {
	IP    string `json:"ip"`
	Name  string `json:"name"`
	Helo  string `json:"helo"`
	Login string `json:"login"`
	TLS   bool   `json:"tls"`
}

type httpField struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type httpAnswer struct {
	Hit     *bool       `json:"hit"`
	Score   float64     `json:"score"`
	Text    string      `json:"text"`
	Symbols []string    `json:"symbols"`
	Action  string      `json:"action"`
	Header  []httpField `json:"header"`
}

func (h *httpCheck) Needs() check.Need { return h.needs }

func (h *httpCheck) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	size, open, err := h.request(mail)
	if err != nil {
		return check.Result{}, err
	}
	var answer httpAnswer
	if err := h.service.post(ctx, h.header.Clone(), size, open, &answer); err != nil {
		return check.Result{}, err
	}
	if answer.Hit == nil { // or any JSON at all, an error page too, would pass mail
		return check.Result{}, fmt.Errorf(`%s: the answer has no "hit"`, h.service.url.Host)
	}
	result := check.Result{Hit: *answer.Hit, Score: answer.Score, Text: answer.Text, Symbols: answer.Symbols, Action: answer.Action}
	for _, field := range answer.Header {
		result.Header = append(result.Header, check.Field(field))
	}
	return result, nil
}

// request returns the length of the JSON and a way to read it. The length is
// worked out beforehand because small HTTP servers cannot read chunks.
func (h *httpCheck) request(mail *check.Mail) (int64, func() io.ReadCloser, error) {
	facts, err := json.Marshal(h.facts(mail))
	if err != nil || h.needs != check.Body {
		return int64(len(facts)), func() io.ReadCloser { return io.NopCloser(bytes.NewReader(facts)) }, err
	}
	size, err := measure(mail)
	before, after := string(facts[:len(facts)-1])+`,"message":"`, `"}`
	open := func() io.ReadCloser {
		r, w := io.Pipe()
		go func() {
			var err error
			defer func() { _ = w.CloseWithError(err) }()
			defer task.Recover("sending a message to a check", &err)
			err = writeBase64(w, before, mail.Open(), after)
		}()
		return r
	}
	return int64(len(before) + base64.StdEncoding.EncodedLen(int(size)) + len(after)), open, err
}

func writeBase64(to io.Writer, before string, data io.Reader, after string) error {
	w := bufio.NewWriterSize(to, 32<<10) // keeps its first error for Flush
	_, _ = w.WriteString(before)
	encoder := base64.NewEncoder(base64.StdEncoding, w)
	if _, err := io.Copy(encoder, data); err != nil {
		return err
	}
	_ = encoder.Close()
	_, _ = w.WriteString(after)
	return w.Flush()
}

// facts holds no more than the check needs, at whatever stage it runs.
func (h *httpCheck) facts(mail *check.Mail) httpFacts {
	c := mail.Client
	facts := httpFacts{
		ID:         mail.ID,
		Client:     httpClient{IP: clientIP(mail), Name: c.Name, Helo: c.Helo, Login: c.Login, TLS: c.TLS},
		Hostname:   mail.Hostname,
		Relayed:    mail.Relayed,
		Sender:     mail.Sender,
		Recipients: append([]string{}, mail.Recipients...),
		QueueID:    mail.QueueID,
		Size:       mail.Size,
		Header:     []httpField{},
	}
	if h.needs == check.Recipient {
		facts.Recipient = mail.Recipient
	}
	if h.needs >= check.Header {
		facts.FromDomain = mail.FromDomain
		for _, field := range mail.Header {
			facts.Header = append(facts.Header, httpField{field.Name, message.Field(field).Text()})
		}
	}
	return facts
}
