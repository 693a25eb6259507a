package mtalog

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/task"
)

// mtaUsers are those beside root that the MTAs' daemons run as.
var mtaUsers = []string{"postfix", "Debian-exim", "exim", "smmta", "smmsp"}

const (
	journalPrefix     = "journal " // and a cursor make a Position
	journalRetryPause = 5 * time.Second
)

type journalReader struct {
	*reader
	since  time.Time // where to start while there is no cursor
	cursor string    // of the last entry
}

func followJournal(ctx context.Context, r *reader, from Position) {
	j := &journalReader{reader: r, since: time.Now()}
	if cursor, ok := strings.CutPrefix(string(from), journalPrefix); ok {
		j.cursor = cursor
	}
	if since, ok := from.since(); ok {
		j.since = since
	}
	for {
		err := j.run(ctx)
		if ctx.Err() != nil {
			return
		}
		remedy := `add Postern's user to the journal's group, with "adduser postern systemd-journal", and restart Postern`
		if errors.Is(err, exec.ErrNotFound) {
			remedy = "on a host without systemd, set history.mta_log to the log's file"
		}
		if strings.Contains(err.Error(), "seek to cursor") {
			j.cursor, remedy = "", "none is needed: reading starts again from when Postern started"
		}
		j.warn(err.Error(), remedy)
		if !task.Sleep(ctx, journalRetryPause) {
			return
		}
	}
}

func (j *journalReader) arguments() []string {
	args := []string{
		"--system", "--follow", "--no-tail", "--quiet", "--all", "--output=json",
		"--output-fields=MESSAGE,SYSLOG_IDENTIFIER,SYSLOG_PID",
	}
	if j.cursor != "" {
		// --after-cursor would skip an entry if the cursor's own has been vacuumed.
		args = append(args, "--cursor="+j.cursor)
	} else {
		args = append(args, fmt.Sprintf("--since=@%d.%06d", j.since.Unix(), j.since.Nanosecond()/1000))
	}
	// Any user can log under an MTA's name, but _UID comes from the kernel. The unit would
	// prove nothing, since the commands in users' .forward files run in the MTA's.
	const mailFacility = "SYSLOG_FACILITY=2"
	args = append(args, mailFacility, "_UID=0")
	for _, name := range mtaUsers {
		if account, err := user.Lookup(name); err == nil {
			args = append(args, "_UID="+account.Uid)
		}
	}
	return args
}

// run reads what one journalctl prints, and returns why it ended.
func (j *journalReader) run(ctx context.Context) error {
	cmd := exec.CommandContext(ctx, "journalctl", j.arguments()...)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	j.read(ctx, stdout)
	err = cmd.Wait()
	if said := strings.TrimSpace(complaint.String()); said != "" {
		return fmt.Errorf("journalctl: %s", clean(said, maxReply))
	}
	if err == nil {
		return errors.New("journalctl has ended")
	}
	return fmt.Errorf("journalctl: %w", err)
}

// journalEntry is a line of journalctl's JSON.
type journalEntry struct {
	Cursor   string      `json:"__CURSOR"`
	Received string      `json:"__REALTIME_TIMESTAMP"`
	Program  string      `json:"SYSLOG_IDENTIFIER"`
	PID      string      `json:"SYSLOG_PID"`
	Message  journalText `json:"MESSAGE"`
}

// journalText is a string, or an array of numbers if it is not printable UTF-8.
type journalText string

func (t *journalText) UnmarshalJSON(data []byte) error {
	if data[0] != '[' {
		return json.Unmarshal(data, (*string)(t))
	}
	var raw []byte
	err := json.Unmarshal(data, &raw)
	*t = journalText(raw)
	return err
}

func (j *journalReader) read(ctx context.Context, output io.Reader) {
	lines := bufio.NewReaderSize(output, chunkSize)
	for ctx.Err() == nil {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			return
		}
		var e journalEntry
		err = json.Unmarshal(line, &e)
		if err != nil || e.Cursor == j.cursor {
			continue
		}
		j.cured()
		micros, _ := strconv.ParseInt(e.Received, 10, 64) // the journal's own field
		events := j.entry(entry{time: time.UnixMicro(micros), program: e.Program, pid: e.PID, text: string(e.Message)})
		j.send(ctx, events, Position(journalPrefix+j.cursor), Position(journalPrefix+e.Cursor))
		j.cursor = e.Cursor
	}
}
