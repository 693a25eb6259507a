package authimport_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/inspect/authimport"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/proctest"
)

var spfFiles = flag.Int("spf.files", 100, "how many files TestAnswersAgreeWithPolicydSPF tries")

var spfZone = map[string]string{
	"pass.example": "v=spf1 +all", "fail.example": "v=spf1 -all", "soft.example": "v=spf1 ~all", "neutral.example": "v=spf1 ?all",
	"sub.soft.example": "v=spf1 ~all", "faulty.example": "v=spf1 faulty", "slow.example": "TIMEOUT",
}

// spfChoices has the values to try for each key. The empty one leaves the key out.
var spfChoices = map[string][]string{
	"HELO_reject":               {"", "SPF_Not_Pass", "Softfail", "Fail", "Null", "False", "No_Check", "True"},
	"Mail_From_reject":          {"", "SPF_Not_Pass", "Softfail", "Fail", "False", "No_Check", "Null"},
	"PermError_reject":          {"", "True", "True", "true"},
	"TempError_Defer":           {"", "True", "True", "False"},
	"Reject_Not_Pass_Domains":   {"", "", "sub.soft.example", "Soft.example,slow.example,faulty.example", "fail.example, neutral.example"},
	"skip_addresses":            {"", "", "192.0.2.0/255.255.255.0", "::ffff:127.0.0.0/104,2001:db8::/32"},
	"Whitelist":                 {"", "", "192.0.2.1", "2001:db8::1, 192.0.2.1", "192.0.2.1/24,2001:db8::1"},
	"TestOnly":                  {"", "", "", "", "", "1", "0"},
	"SPF_Enhanced_Status_Codes": {"", "", "Yes", "No"},
}

type spfRun struct {
	Conf     string `json:"conf"`
	Requests string `json:"requests"`
	peers    []door.Peer
	senders  []string
}

func drawRun(t *testing.T, seed uint64) spfRun {
	random := rand.New(rand.NewPCG(seed, 0))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	conf := ""
	for _, key := range slices.Sorted(maps.Keys(spfChoices)) {
		if value := pick(spfChoices[key]...); value != "" {
			conf += key + " = " + value + "\n"
		}
	}
	run := spfRun{Conf: save(t, conf, "")}
	domains := append(slices.Sorted(maps.Keys(spfZone)), "none.example", "")
	for n := range 40 {
		peer := door.Peer{IP: netip.MustParseAddr(pick("203.0.113.5", "203.0.113.5", "203.0.113.5", "192.0.2.1", "127.0.0.1", "2001:db8::1"))}
		peer.Helo = pick(pick(domains...), pick("pass.example", "[192.0.2.9]", ""))
		sender := pick(domains...)
		if sender != "" {
			sender = "ann@" + sender
		}
		run.peers, run.senders = append(run.peers, peer), append(run.senders, sender)
		run.Requests += fmt.Sprintf("instance=%d\nclient_address=%s\nhelo_name=%s\nsender=%s\nrecipient=bob@example.org\n\n", n+1, peer.IP, peer.Helo, sender)
	}
	return run
}

// codesOf is what Postfix makes of an action.
func codesOf(answer string) string {
	words := strings.Fields(strings.TrimPrefix(answer, "action="))
	code := map[string]string{"550": "550", "defer_if_permit": "450"}[words[0]]
	switch {
	case code == "":
		return "250"
	case words[1][0] == code[0]:
		return code + " " + words[1] + " "
	default:
		return code + " " + code[:1] + ".7.1 "
	}
}

func TestAnswersAgreeWithPolicydSPF(t *testing.T) {
	python := proctest.Find(t, "/usr/bin/python3", "python3-spf-engine")
	var runs []spfRun
	for seed := range uint64(*spfFiles) {
		runs = append(runs, drawRun(t, seed))
	}
	oracle := exec.CommandContext(t.Context(), python, "testdata/policyd_spf.py")
	oracle.Stdin, oracle.Stderr = bytes.NewReader(must(json.Marshal(map[string]any{"zone": spfZone, "runs": runs}))), t.Output()
	output, err := oracle.Output()
	if err != nil {
		t.Fatalf("policyd-spf, of the Debian package python3-spf-engine: %v", err)
	}
	var answers [][]string
	must(0, json.Unmarshal(output, &answers))

	var zone []string
	for name, record := range spfZone {
		zone = append(zone, strings.Replace(fmt.Sprintf("%s TXT %q", name, record), `TXT "TIMEOUT"`, "TIMEOUT", 1))
	}
	seen := map[string]bool{}
	for seed, run := range runs {
		policy := must(authimport.PolicydSPF(run.Conf))
		s := load(t, policy, zone...)
		for n, peer := range run.peers {
			want := codesOf(answers[seed][n])
			seen[want] = true
			if got := play(t, s, peer, run.senders[n], "Subject: x").Recipients[0]; !strings.HasPrefix(got.Told(), want) {
				t.Fatalf("seed %d, %+v, sender %q:\n got %s\nwant %s\n%s\n%s",
					seed, peer, run.senders[n], got.Summary(), answers[seed][n], must(os.ReadFile(run.Conf)), printed(policy))
			}
		}
	}
	if len(seen) != 6 {
		t.Errorf("only these answers came up: %v", seen)
	}
}
