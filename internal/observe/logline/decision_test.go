package logline

import (
	"encoding/json"
	"io"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/policy/door"
)

var typical = door.Decision{
	Time: time.Date(2026, 1, 5, 10, 0, 0, 123456789, time.UTC), Door: "milterd", Stage: "message", ID: "7f3a", QueueID: "4XyZ",
	Client: netip.MustParseAddr("203.0.113.9"), Helo: "mx.example.net", TLS: true, Port: 25, Recipient: "jo@example.org",
	Action: "reject", Rule: "dmarc", Reply: "550 5.7.1 No", Matched: []string{"a", "b"}, Shadow: []door.Shadow{{Rule: "new", Action: "junk"}},
}

const typicalLine = `{"time":"2026-01-05T10:00:00.123456789Z","level":"INFO","msg":"decision","action":"reject",` +
	`"rule":"dmarc","reply":"550 5.7.1 No","client":"203.0.113.9","sender":"","recipient":"jo@example.org",` +
	`"matched":["a","b"],"shadow":[{"rule":"new","action":"junk"}],"door":"milterd","stage":"message","id":"7f3a",` +
	`"queue_id":"4XyZ","helo":"mx.example.net","tls":true,"port":25}`

func TestAppendJSON(t *testing.T) {
	for want, d := range map[string]door.Decision{
		typicalLine: typical,
		`{"level":"WARN","msg":"decision","sender":"","fault":true}`:                           {Fault: true},
		`{"level":"INFO","msg":"decision","client":"fe80::1","sender":""}`:                     {Client: netip.MustParseAddr(`fe80::1%"`)},
		`{"level":"INFO","msg":"decision","sender":"<é>\"\\\n\u001b\u007f\u009b\u202e\ufffd"}`: {Sender: "<é>\"\\\n\x1b\x7f\u009b\u202e\xff"},
	} {
		if got := string(d.AppendJSON(nil)); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

// decisions fills fields by reflection, so that a new one cannot be forgotten.
func decisions(text *rapid.Generator[string]) *rapid.Generator[door.Decision] {
	addr := rapid.Map(rapid.SampledFrom([]string{"192.0.2.1", "2001:db8::9", "::ffff:192.0.2.1"}), netip.MustParseAddr)
	shadow := rapid.Custom(func(t *rapid.T) door.Shadow {
		return door.Shadow{Rule: text.Draw(t, "rule"), Action: text.Draw(t, "action"), Reply: text.Draw(t, "reply")}
	})
	byType := map[reflect.Type]*rapid.Generator[any]{
		reflect.TypeFor[string]():        text.AsAny(),
		reflect.TypeFor[door.Part]():     rapid.Map(text, func(s string) door.Part { return door.Part(s) }).AsAny(),
		reflect.TypeFor[bool]():          rapid.Bool().AsAny(),
		reflect.TypeFor[int]():           rapid.IntMin(0).AsAny(),
		reflect.TypeFor[int64]():         rapid.Int64Min(0).AsAny(),
		reflect.TypeFor[netip.Addr]():    addr.AsAny(),
		reflect.TypeFor[[]string]():      rapid.SliceOfN(text, 1, 3).AsAny(),
		reflect.TypeFor[[]door.Shadow](): rapid.SliceOfN(shadow, 1, 3).AsAny(),
	}
	return rapid.Custom(func(t *rapid.T) door.Decision {
		d := door.Decision{Time: time.Unix(0, rapid.Int64().Draw(t, "time")).UTC()}
		for field, value := range reflect.ValueOf(&d).Elem().Fields() {
			if field.Name != "Time" && rapid.Bool().Draw(t, "set") {
				value.Set(reflect.ValueOf(byType[field.Type].Draw(t, field.Name)))
			}
		}
		return d
	})
}

func TestAppendJSONAgreesWithEncodingJSON(t *testing.T) {
	hostile := rapid.OneOf(rapid.String(), rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }))
	rapid.Check(t, func(t *rapid.T) {
		d := decisions(hostile).Draw(t, "decision")
		line := d.AppendJSON(nil)
		if !utf8.Valid(line) || strings.ContainsFunc(string(line), unicode.IsControl) {
			t.Fatalf("raw controls in %q", line)
		}
		standard, err := json.Marshal(d)
		var got, want map[string]any
		if err != nil || json.Unmarshal(line, &got) != nil || json.Unmarshal(standard, &want) != nil {
			t.Fatalf("%s or %s is not JSON (%v)", line, standard, err)
		}
		delete(got, "level")
		delete(got, "msg")
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("got  %s\nwant %s", line, standard)
		}
	})
}

func TestLoggingADecisionAllocatesNothing(t *testing.T) {
	w := &Writer{pending: make([]byte, 0, maxPending)}
	if n := testing.AllocsPerRun(100, func() { d := typical; w.Decision(&d) }); n != 0 || len(w.pending) == 0 {
		t.Errorf("%v allocations for %d bytes", n, len(w.pending))
	}
}

func BenchmarkDecision(b *testing.B) {
	w := NewWriter(io.Discard)
	for b.Loop() {
		w.Decision(&typical)
	}
	if err := w.Close(); err != nil || w.Dropped() > 0 {
		b.Errorf("dropped %d, %v", w.Dropped(), err)
	}
}
