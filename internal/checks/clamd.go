package checks

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/checks/configured"
	"github.com/postern/postern/internal/conf/tomlfile"
)

type clamdSettings struct {
	tomlfile.Where
	Server string `toml:"server" doc:"Where clamd listens: inet:HOST:PORT or unix:PATH."`
}

func clamdType() builtin {
	return builtin{settings: &clamdSettings{Server: "unix:/run/clamav/clamd.ctl"}, maxSize: 25 << 20}
}

func (s *clamdSettings) build(_ Deps, p *tomlfile.Problems) check.Check {
	return &clamd{parseServer(s.Server, s.Where, p)}
}

// mailMark goes on top of each message. clamd tells a file's type by its first
// bytes, and decodes attachments only in what it takes for mail.
const mailMark = "Received: by postern\r\n"

// clamd uses the INSTREAM command of clamd(8).
type clamd struct{ server server }

func (*clamd) Needs() check.Need { return check.Body }

func (c *clamd) Run(ctx context.Context, mail *check.Mail) (check.Result, error) {
	return c.server.talk(ctx, func(conn *connection) (check.Result, error) {
		// Over its own size limit, clamd answers and hangs up while we are still
		// writing, so there may be an answer even after an error.
		sendErr := sendStream(conn, io.MultiReader(strings.NewReader(mailMark), mail.Open()))
		if sendErr != nil {
			_ = conn.closeWrite()
		}
		result, err := readClamd(conn)
		if errors.Is(err, configured.ErrOversize) {
			return result, err
		}
		return result, cmp.Or(sendErr, err)
	})
}

// sendStream writes chunks that each follow their length, and then an empty one.
func sendStream(w io.Writer, message io.Reader) error {
	if _, err := io.WriteString(w, "zINSTREAM\x00"); err != nil {
		return err
	}
	chunk := make([]byte, 4+64<<10)
	for {
		n, err := io.ReadAtLeast(message, chunk[4:], 1)
		if err != nil && !errors.Is(err, io.EOF) {
			return fmt.Errorf("reading the message: %w", err)
		}
		binary.BigEndian.PutUint32(chunk, uint32(n))
		if _, err := w.Write(chunk[:4+n]); err != nil || n == 0 {
			return err
		}
	}
}

func readClamd(r io.Reader) (check.Result, error) {
	answer, err := bufio.NewReader(r).ReadString(0)
	if err != nil {
		return check.Result{}, err
	}
	answer = strings.TrimSuffix(answer, "\x00")
	finding, isResult := strings.CutPrefix(answer, "stream: ")
	name, found := strings.CutSuffix(finding, " FOUND")
	switch {
	case isResult && finding == "OK":
		return check.Result{}, nil
	case isResult && found:
		return check.Result{Hit: true, Text: name, Symbols: []string{name}}, nil
	case strings.HasPrefix(answer, "INSTREAM size limit exceeded"):
		return check.Result{}, configured.ErrOversize
	}
	return check.Result{}, fmt.Errorf("clamd said %.200q", answer)
}
