package authimport_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/inspect/authimport"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestVerdictsAgreeWithOpenDMARC(t *testing.T) {
	var zone []string
	for domain, record := range dmarcZone {
		zone = append(zone, fmt.Sprintf("_dmarc.%s TXT %q", domain, record))
	}
	const (
		date   = "Date: today\n"
		forged = date + "From: a@bank.example"
		hold   = strictDMARC + "HoldQuarantinedMessages true\n"
	)
	stranger := door.Peer{IP: netip.MustParseAddr("203.0.113.5"), Name: "out.friend.example"}
	for _, c := range []struct {
		conf, list string
		peer       door.Peer
		header     string
		want       door.Action
	}{
		{stockDMARC, "", stranger, forged, door.Accept},
		{strictDMARC, "", stranger, forged, door.Reject},
		{strictDMARC, "", door.Peer{IP: netip.MustParseAddr("127.0.0.1")}, forged, door.Accept},
		{strictDMARC + "IgnoreHosts list", "friend.example", stranger, forged, door.Reject},
		{strictDMARC + "IgnoreHosts list", ".friend.example", stranger, forged, door.Accept},
		{strictDMARC + "IgnoreHosts list", "203.0.113.0/24 the backup", stranger, "Subject: no From", door.Accept},
		{strictDMARC + "IgnoreMailFrom x.example,Bank.example", "", stranger, forged, door.Accept},
		{strictDMARC + "IgnoreMailFrom bank.example", "", stranger, date + "From: a@news.bank.example", door.Reject},
		{strictDMARC, "", stranger, date + "From: a@shop.example", door.Accept},
		{hold, "", stranger, date + "From: a@shop.example", door.Hold},
		{hold, "", stranger, date + "From: a@shy.example", door.Accept},
		{strictDMARC, "", stranger, "From: a@other.example", door.Reject},
		{strictDMARC, "", door.Peer{IP: stranger.IP, Login: "ann"}, "From: a@other.example", door.Accept},
		{"RequiredHeaders true", "", door.Peer{IP: stranger.IP, Login: "ann"}, "From: a@other.example", door.Reject},
		{strictDMARC, "", stranger, date + "From: a@other.example\nTo: a\nTo: b", door.Reject},
		{strictDMARC, "", stranger, date + "From: nobody", door.Reject},
		{strictDMARC, "", stranger, forged + ", b@other.example", door.Accept},
		{"RejectMultiValueFrom true", "", stranger, forged + ", b@other.example", door.Reject},
		{"RejectMultiValueFrom true", "", stranger, forged + ", b@bank.example", door.Accept},
		{strictDMARC + "RejectString Not from %s", "", stranger, date + "From: a@news.bank.example", door.Reject},
		{strictDMARC + "IgnoreMailFrom x.example, bank.example", "", stranger, forged, door.Accept},
		{strictDMARC + "IgnoreHosts list", "203.0.113.1/24", stranger, forged, door.Reject},
		{strictDMARC + "IgnoreHosts list", "[203.0.113.5]", stranger, forged, door.Reject},
		{strictDMARC + "IgnoreHosts list", "OUT.friend.example", stranger, forged, door.Accept},
		{strictDMARC + "IgnoreHosts list", "192.0.2.1", door.Peer{IP: netip.MustParseAddr("127.0.0.1")}, forged, door.Reject},
		{"HoldQuarantinedMessages true", "", stranger, date + "From: a@shop.example", door.Accept},
		{"RejectFailures true", "", stranger, forged + "\nFrom: b@other.example", door.Reject},
	} {
		path := save(t, c.conf, c.list)
		got := play(t, load(t, must(authimport.OpenDMARC(path)), zone...), c.peer, "a@other.example", c.header).Recipients[0]
		if got.Action != c.want {
			t.Errorf("%+v: got %s", c, got.Summary())
		}
		if c.peer.Login != "" { // which OpenDMARC's test mode cannot play
			continue
		}
		action, reply := askOpenDMARC(t, filepath.Dir(path), c.conf, c.peer, c.header)
		if action != c.want || got.Rule == "DMARC" && reply != got.Reply.Text {
			t.Errorf("%+v: OpenDMARC gives %s %q, and Postern %s", c, action, reply, got.Summary())
		}
	}
}

var dmarcZone = map[string]string{
	"bank.example": "v=DMARC1; p=reject", "shop.example": "v=DMARC1; p=quarantine", "shy.example": "v=DMARC1; p=reject; pct=0",
}

// askOpenDMARC runs the real program in its test mode, which asks no DNS server.
func askOpenDMARC(t *testing.T, dir, conf string, peer door.Peer, header string) (action door.Action, reply string) {
	files := map[string]string{
		// In test mode every client seems to have logged in, and IgnoreHosts has no default.
		"oracle": "IgnoreHosts loopback\n" + strings.Replace(conf, stockDMARC, "", 1) +
			"\nTestDNSData dns\nPublicSuffixList suffixes\nIgnoreAuthenticatedClients false\n",
		"loopback": "127.0.0.1\n",
		"suffixes": "example\n",
		"message":  strings.ReplaceAll(header+"\n\nBody.\n", "\n", "\r\n"),
	}
	for domain, record := range dmarcZone {
		files["dns"] += "_dmarc." + domain + " " + record + "\n"
	}
	for name, text := range files {
		must(0, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	oracle := exec.CommandContext(t.Context(), proctest.Find(t, "opendmarc", "opendmarc"), "-c", "oracle", "-t", "message", "-vv")
	oracle.Dir = dir
	oracle.Env = []string{"OPENDMARC_TEST_CLIENTIP=" + peer.IP.String(), "OPENDMARC_TEST_CLIENTHOST=" + cmp.Or(peer.Name, "unknown")}
	output, _ := oracle.CombinedOutput() // its status tells of the verdict too
	if found := regexp.MustCompile(`replytxt='(.*)'`).FindSubmatch(output); found != nil {
		reply = string(found[1])
	}
	switch text := string(output); {
	case strings.Contains(text, "SMFIS_REJECT"):
		return door.Reject, reply
	case strings.Contains(text, "dis=quarantine"):
		return door.Hold, ""
	case !regexp.MustCompile(`mlfi_connect\(\) returned SMFIS_ACCEPT|mlfi_eom\(\) returned SMFIS_(ACCEPT|CONTINUE)`).MatchString(text):
		t.Fatalf("opendmarc gave no verdict:\n%s", text)
	}
	return door.Accept, ""
}
