package history

import (
	"cmp"
	"database/sql"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// record is all that was seen of one message. Its JSON is the stored format.
type record struct {
	// Moved is all that is left of a record that turned out to be part of another.
	Moved    ID         `json:"moved,omitempty"`
	Attempts []*attempt `json:"attempts,omitempty"`
	Logged   []*logged  `json:"logged,omitempty"`

	id    ID // 0 until it is stored
	terms []term
	// While a batch is written:
	changed bool
	into    *record // that has taken this one in
}

// attempt is one SMTP transaction as one door saw it, or one queue id that only the MTA's log knows.
type attempt struct {
	Time    time.Time `json:"time"`
	Host    string    `json:"host"`
	Door    string    `json:"door,omitempty"`
	MTA     string    `json:"mta,omitempty"`
	Part    door.Part `json:"part,omitempty"`
	ID      string    `json:"id,omitempty"`
	QueueID string    `json:"queue_id,omitempty"`

	Client     netip.Addr `json:"client,omitzero"`
	ClientName string     `json:"client_name,omitempty"`
	Helo       string     `json:"helo,omitempty"`
	Login      string     `json:"login,omitempty"`
	TLS        bool       `json:"tls,omitempty"`
	Trusted    bool       `json:"trusted,omitempty"`
	Peer       netip.Addr `json:"peer,omitzero"`
	PeerName   string     `json:"peer_name,omitempty"`
	PeerHelo   string     `json:"peer_helo,omitempty"`
	Relay      string     `json:"relay,omitempty"`
	Proxy      netip.Addr `json:"proxy,omitzero"`
	Port       int        `json:"port,omitempty"`

	Sender    string       `json:"sender"`
	From      string       `json:"from,omitempty"`
	Subject   string       `json:"subject,omitempty"`
	MessageID string       `json:"message_id,omitempty"`
	Size      int64        `json:"size,omitempty"`
	SPF       string       `json:"spf,omitempty"`
	DKIM      string       `json:"dkim,omitempty"`
	DMARC     string       `json:"dmarc,omitempty"`
	ARC       string       `json:"arc,omitempty"`
	Scores    []door.Score `json:"scores,omitempty"`

	Verdicts []*verdict `json:"verdicts,omitempty"`
}

// verdict is the last word of one attempt on one recipient.
type verdict struct {
	Recipient string         `json:"recipient"`
	External  bool           `json:"external,omitempty"`
	Stage     door.Stage     `json:"stage"`
	Action    door.Action    `json:"action"`
	Rule      string         `json:"rule"`
	Reply     string         `json:"reply,omitempty"`
	Reason    string         `json:"reason,omitempty"`
	Fault     bool           `json:"fault,omitempty"`
	Facts     []door.Reading `json:"facts,omitempty"`
	To        []string       `json:"to,omitempty"`
	Matched   []string       `json:"matched,omitempty"`
	Shadow    []door.Shadow  `json:"shadow,omitempty"`
}

// logged is one line of the MTA's log.
type logged struct {
	Time      time.Time     `json:"time"`
	Host      string        `json:"host"`
	QueueID   string        `json:"queue_id,omitempty"`
	Status    mtalog.Status `json:"status"`
	Recipient string        `json:"recipient,omitempty"`
	Original  string        `json:"original,omitempty"`
	Aliased   bool          `json:"aliased,omitempty"`
	Relay     string        `json:"relay,omitempty"`
	Reply     string        `json:"reply,omitempty"`
	Next      string        `json:"next_queue_id,omitempty"`
	// Earlier is how many deferrals of this copy the line stands for, besides its own.
	Earlier int `json:"earlier,omitempty"`
}

// peer is the address that the MTA knows the client by.
func (a *attempt) peer() netip.Addr { return cmp.Or(a.Peer, a.Client) }

func (a *attempt) verdictOn(recipient string) *verdict {
	return find(a.Verdicts, func(v *verdict) bool { return strings.EqualFold(v.Recipient, recipient) })
}

func (a *attempt) judged() bool { return slices.ContainsFunc(a.Verdicts, (*verdict).judged) }

// owner is the domain whose own mail this is. A stranger's word for that is not taken.
func (a *attempt) owner() string {
	if !a.Trusted {
		return ""
	}
	return cmp.Or(domainOf(a.Login), domainOf(a.Sender))
}

func (v *verdict) judged() bool { return v.Stage == door.AfterMessage }

// open reports whether the recipient has passed RCPT, and no more is known.
func (v *verdict) open() bool { return !v.judged() && v.Reply == "" }

func temporary(reply string) bool { return strings.HasPrefix(reply, "4") }

func (r *record) messageID() string {
	a := find(r.Attempts, func(a *attempt) bool { return a.MessageID != "" })
	if a == nil {
		return ""
	}
	return a.MessageID
}

// decisions gives the attempt as the lines of the decision log.
func (a *attempt) decisions() []*door.Decision {
	var lines []*door.Decision
	for _, stage := range []door.Stage{door.AtRcpt, door.AfterMessage} {
		for _, v := range a.Verdicts {
			if v.Stage != stage {
				continue
			}
			lines = append(lines, &door.Decision{
				Time: a.Time, Door: a.Door, MTA: a.MTA, Part: a.Part, ID: a.ID, QueueID: a.QueueID,
				Client: a.Client, ClientName: a.ClientName, Helo: a.Helo, Login: a.Login, TLS: a.TLS,
				Peer: a.Peer, PeerName: a.PeerName, PeerHelo: a.PeerHelo, Relay: a.Relay, Proxy: a.Proxy, Port: a.Port,
				Sender: a.Sender, Size: a.Size, SPF: a.SPF, DKIM: a.DKIM, DMARC: a.DMARC,
				Recipient: v.Recipient, Stage: string(stage), Action: string(v.Action), Rule: v.Rule, Reply: v.Reply,
				Reason: v.Reason, Fault: v.Fault, To: v.To, Matched: v.Matched, Shadow: v.Shadow,
			})
		}
	}
	return lines
}

// load reads those of the records that exist. A damaged one is taken not to.
func (c conn) load(ids []ID) (map[ID]*record, error) {
	records := make(map[ID]*record, len(ids))
	if len(ids) == 0 {
		return records, nil
	}
	err := c.each(func(row *sql.Rows) error {
		r, text := &record{}, []byte(nil)
		err := row.Scan(&r.id, &text)
		if err == nil && json.Unmarshal(text, r) == nil && r.whole() {
			records[r.id] = r
		}
		return err
	}, "SELECT id, record FROM postern_messages WHERE id IN "+oneOf(ids))
	return records, err
}

func (r *record) whole() bool {
	// A record moves only into an older one, so moves cannot form a loop.
	return (r.Moved != 0 && r.Moved < r.id || r.Moved == 0 && len(r.Attempts) > 0) && !slices.Contains(r.Logged, nil) &&
		!slices.ContainsFunc(r.Attempts, func(a *attempt) bool { return a == nil || slices.Contains(a.Verdicts, nil) })
}

// loadMoved is load, and gives for a record that has moved the one that it is now part of.
func (c conn) loadMoved(ids []ID) (map[ID]*record, error) {
	records, err := c.load(ids)
	for id, r := range records {
		for err == nil && r != nil && r.Moved != 0 {
			if records[r.Moved] == nil {
				var more map[ID]*record
				more, err = c.load([]ID{r.Moved})
				records[r.Moved] = more[r.Moved]
			}
			r = records[r.Moved]
		}
		records[id] = r
	}
	return records, err
}

func find[T any](items []*T, is func(*T) bool) *T {
	i := slices.IndexFunc(items, is)
	if i < 0 {
		return nil
	}
	return items[i]
}
