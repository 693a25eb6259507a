//go:build bench

package bench

import (
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
)

var (
	rounds    = flag.Int("rounds", 5, "how many times each side is measured")
	roundTime = flag.Duration("round", 500*time.Millisecond, "how long a round of requests lasts")
	chartFile = flag.String("chart", "", "where to draw the chart")
)

func TestMain(m *testing.M) {
	if len(os.Args) == 5 && os.Args[1] == emptyCommand {
		fmt.Fprintln(os.Stderr, serveEmptyDoors(doors{os.Args[2], os.Args[3], os.Args[4]}))
		os.Exit(1)
	}
	lab.Main(m)
}

var rows = []struct {
	name    string
	measure func(*run)
}{
	{"dunno", besideDunno},
	{"postfwd", besidePostfwd},
	{"postgrey", besidePostgrey},
	{"rspamd", besideRspamd},
	{"tcp", milterOverTCP},
	{"opendkim", besideOpenDKIM},
	{"parts", partsBesideRspamd},
	{"postfix", throughPostfix},
	{"tables", besideLiteralDomains},
	{"postmap", besidePostmap},
	{"lists", growLists},
	{"contacts", growContacts},
	{"blocks", growBlocks},
	{"recipients", growRecipients},
	{"body", growBody},
	{"attachments", growAttachments},
	{"padding", paddedMessages},
	{"connections", growConnections},
	{"idle", idleDaemons},
	{"keys", millionKeys},
	{"dkim", manySigningKeys},
	{"relayd", largeRelay},
	{"replay", replayLog},
	{"history", withAndWithoutHistory},
	{"mtalog", historyThroughPostfix},
	{"search", searchHistory},
}

// run is one row's servers, and the report that it adds to.
type run struct {
	*lab.Lab
	*report
	t *testing.T
}

func TestBench(t *testing.T) {
	var results report
	for _, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			// A Lab's test is parallel, so each has a parent that waits for it alone.
			t.Run("alone", func(t *testing.T) {
				fmt.Println("measuring", row.name)
				l := lab.New(t, zone...)
				l.DNS.SetTTL(time.Hour)
				row.measure(&run{l, &results, t})
			})
		})
	}
	results.print(os.Stdout)
	if *chartFile != "" && !t.Failed() {
		must(t, os.WriteFile(*chartFile, drawChart(results.comparisons), 0o644))
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
