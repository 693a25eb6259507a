package history_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/observe/mtalog"
	"github.com/postern/postern/internal/policy/door"
)

// entryOf reads a line such as "milter#1 accept bob q=A m=1 +5m", which is who saw what for whom.
// A line with m= is after the message. "log" is the MTA's log, and a capital letter is the second host.
func entryOf(hosts [2]*history.Store, line string) *history.Entry {
	words := strings.Fields(line)
	with := map[string]string{"from": "ann@example.net"}
	at := monday
	for _, word := range words[3:] {
		if later, err := time.ParseDuration(word); err == nil {
			at = at.Add(later)
		}
		key, value, _ := strings.Cut(word, "=")
		with[key] = value
	}
	store := hosts[0]
	if words[0] != strings.ToLower(words[0]) {
		store = hosts[1]
	}
	who, id, _ := strings.Cut(strings.ToLower(words[0]), "#")
	client := netip.MustParseAddr("203.0.113.9")
	mailbox := func(name string) string {
		if name == "" || name == "-" {
			return ""
		}
		return name + "@example.org"
	}
	if who == "log" {
		return store.Logged(mtalog.Event{
			Time: at, Status: mtalog.Status(words[1]), QueueID: with["q"], Recipient: mailbox(words[2]), Original: mailbox(with["orig"]),
			Aliased: with["aliased"] != "", Relay: with["relay"], Reply: with["reply"], NextQueueID: with["next"], Envelope: mtalog.Envelope{Client: client, Sender: new(with["from"]), MessageID: with["m"]},
		})
	}
	d := door.Decision{
		Time: at, Door: "policyd", ID: id, QueueID: with["q"], Client: client, Sender: with["from"], Recipient: mailbox(words[2]),
		Stage: string(door.AtRcpt), Action: words[1], Rule: "r", Reply: map[string]string{"reject": "550 no", "defer": "450 later", "split": "452 apart"}[words[1]],
	}
	switch who {
	case "front":
		d.Part = door.Front
	case "milter":
		d.Door = "milterd"
	}
	if with["m"] != "" {
		d.Stage = string(door.AfterMessage)
	}
	return store.Verdict(&d, &door.Evidence{MessageID: with["m"]})
}

func TestWhatBelongsToOneMessageIsTied(t *testing.T) {
	const accepted = "milter#1 accept bob; milter#1 accept bob q=A m=1; "
	for name, c := range map[string]struct{ lines, want string }{
		"two doors":       {"front#f accept bob; " + accepted + "log sent bob q=A m=1", "bob delivered"},
		"two messages":    {accepted + "milter#2 accept bob; milter#2 accept bob q=B m=2 +1s", "bob accepted | bob accepted"},
		"the client left": {"milter#1 accept bob", "bob unfinished"},
		"policyd refuses the first": {
			"front#f reject old; log refused old reply=550; front#f accept bob; " + accepted, "old refused, bob accepted"},
		"policyd refuses the second": {
			"front#f accept bob; milter#1 accept bob; front#f reject old q=A +1ms; milter#1 accept bob q=A m=1", "bob accepted, old refused"},
		"policyd writes late":       {accepted + "front#f reject old -1s; front#f accept bob", "old refused, bob accepted"},
		"the log is read early":     {"log refused old reply=550; front#f reject old +1ms", "old refused"},
		"the log is read late":      {"front#1 reject old; front#2 reject old +1s; log refused old reply=550; log refused old reply=550 +1s", "old refused | old refused"},
		"refused, after a message":  {accepted + "front#g reject bob +5s; log refused bob reply=550 +5s", "bob accepted | bob refused"},
		"unknown behind the front":  {"front#f accept who; log refused who reply=550", "who refused"},
		"unknown behind policyd":    {"policyd#1 accept who; log refused who reply=550", "who refused"},
		"unknown twice":             {"log refused who reply=550; log refused who reply=550 +2s", "who refused | who refused"},
		"unknown beside a good one": {"milter#1 accept bob; log refused who q=A reply=550; milter#1 accept bob q=A m=1", "bob accepted, who refused"},
		"refused before any RCPT":   {"log refused - reply=554", " refused"},
		"the MTA refuses the data":  {accepted + "log refused - q=A m=1 reply=552", "bob refused"},
		"greylisted": {
			"milter#0 defer bob -9m; log refused bob reply=450 -9m; milter#00 defer bob -8m; " + accepted + "log sent bob q=A m=1", "bob delivered x3"},
		"greylisted at another host":  {"Milter#0 defer bob -9m; " + accepted, "bob accepted x2"},
		"greylisted, and then a next": {"milter#0 defer bob -9m; " + accepted + "milter#2 accept bob q=B m=2 +1m", "bob accepted x2 | bob accepted"},
		"greylisted too long ago":     {"milter#0 defer bob -200h; " + accepted, "bob deferred | bob accepted"},
		"another sender":              {"milter#0 defer bob from=x@example.net -9m; " + accepted, "bob deferred | bob accepted"},
		"deferred by the MTA":         {"log refused bob reply=450 -9m; " + accepted, "bob accepted x2"},
		"split": {
			"milter#0 accept cy -9m; milter#0 split bob -9m; milter#0 accept cy q=Z m=1 -9m; " + accepted, "cy accepted, bob accepted x2"},
		"another message while one is split": {
			"milter#0 split bob -9m; milter#0 accept cy q=Z m=0 -9m; " + accepted, "bob deferred, cy accepted | bob accepted"},
		"two deferred messages cross": {
			"milter#8 defer bob q=Y m=1 -9m; milter#9 defer bob q=Z m=2 -8m; " + accepted + "milter#2 reject bob q=B m=2", "bob accepted x2 | bob refused x2"},
		"an alias":     {accepted + "log sent x orig=bob q=A m=1; log bounced y orig=bob q=A m=1", "bob bounced"},
		"delayed":      {accepted + "log deferred bob q=A m=1; log deferred bob q=A m=1 +1h", "bob delayed"},
		"sent at last": {accepted + "log deferred bob q=A m=1; log sent bob q=A +50h", "bob delivered"},
		"expired": {
			accepted + "milter#1 accept cy q=A m=1; log sent cy q=A; log deferred bob q=A; log expired - q=A +120h", "bob expired, cy delivered"},
		"released":                    {"milter#1 hold bob q=A m=1; log held - q=A; log released - q=A +300h; log sent bob q=A +300h", "bob delivered"},
		"deleted":                     {"milter#1 hold bob q=A m=1; log deleted - q=A +1h", "bob discarded"},
		"a content filter":            {accepted + "log sent bob q=A m=1 next=B; log bounced x orig=bob q=B m=1", "bob bounced"},
		"a filter, reversed":          {accepted + "log bounced bob q=B m=1; log sent bob q=A m=1 next=B", "bob bounced"},
		"a filter, and no Message-ID": {"log sent bob q=A next=B; log bounced bob q=B m=new", "bob bounced"},
		"the same, reversed":          {"log bounced bob q=B; log sent bob q=A next=B", "bob bounced"},
		"a remote's id, and no Message-ID": {
			"log sent bob q=A next=B; log bounced cy q=B from=x@example.net +1s", "bob delivered | cy bounced"},
		"a virtual alias, and then a forward": {
			accepted + "log sent x orig=bob q=A m=1 next=B relay=local; log bounced y orig=bob q=B m=1", "bob bounced"},
		"queued again": {
			accepted + "milter#1 accept cy q=A m=1; log sent - q=A m=1 next=B; log sent bob q=B m=1; log bounced cy q=B m=1", "bob delivered, cy bounced"},
		"sendmail's alias": {
			accepted + "milter#1 accept team q=A m=1; log bounced x aliased=1 q=A; log sent bob aliased=1 q=A", "bob delivered, team bounced"},
		"two of sendmail's aliases": {accepted + "milter#1 accept team q=A m=1; log bounced x aliased=1 q=A", "bob accepted, team accepted"},
		"a copy for the archive":    {accepted + "log bounced archive q=A", "bob accepted"},
		"a second host":             {accepted + "Milter#2 junk bob q=B m=1 +1s; log sent bob q=A m=1 next=B +1s; Log sent bob q=B m=1 +1s", "bob junked"},
		"a remote's id":             {accepted + "milter#2 accept cy q=B m=2 +1s; log sent bob q=A m=1 next=B", "bob delivered | cy accepted"},
		"a loop":                    {accepted + "log sent bob q=A m=1 next=B; log sent bob q=B m=1 next=B", "bob delivered"},
		"an id used again":          {accepted + "log sent bob q=A m=1; log bounced cy q=A m=2 +5h", "bob delivered | cy bounced"},
		"an id used again at once":  {accepted + "log sent bob q=A m=1; log bounced bob q=A m=2 from=root +9s", "bob delivered | bob bounced"},
		"policyd sees no Message-ID": {
			"policyd#0 defer bob -9m; policyd#0 accept cy q=Z -9m; log sent cy q=Z m=1 -9m; policyd#1 accept bob q=A; log sent bob q=A m=1",
			"bob delivered x2, cy delivered"},
		"an id at two hosts": {accepted + "Log bounced cy q=A m=2 +1s", "bob accepted | cy bounced"},
		"local mail":         {"log sent bob q=A m=1; log sent bob q=A m=1; log deferred cy q=A m=1", "bob delivered, cy delayed"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// How the entries fall into batches must not matter.
			for _, size := range []int{1, 2, 100} {
				store := load(t, "").History
				hosts := [2]*history.Store{store, store.AtHost("mx2.example.org")}
				var entries []*history.Entry
				for line := range strings.SplitSeq(strings.TrimSuffix(c.lines, "; "), "; ") {
					entries = append(entries, entryOf(hosts, line))
				}
				for batch := range slices.Chunk(entries, size) {
					check(t, store.Write(t.Context(), batch))
				}
				if got := endings(t, store); got != c.want {
					t.Errorf("in batches of %d:\n got %s\nwant %s", size, got, c.want)
				}
			}
		})
	}
}

func TestTheIDOfARecordThatWasJoinedStillFindsIt(t *testing.T) {
	store := load(t, "").History
	write := func(line string) {
		check(t, store.Write(t.Context(), []*history.Entry{entryOf([2]*history.Store{store}, line)}))
	}
	write("milter#0 defer bob q=Z m=1 -9m")
	write("milter#1 accept bob")
	shared := search(t, store, query{})[0].ID
	write("milter#1 accept bob q=A m=1")
	m, err := store.Get(t.Context(), shared, nil)
	check(t, err)
	equal(t, m.Recipients[0].Attempts, 2)
}
