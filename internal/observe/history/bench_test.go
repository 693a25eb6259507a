package history_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/historytest"
)

func BenchmarkWrite(b *testing.B) {
	const batch = 2000
	s, at := load(b, "subjects = true"), monday
	for b.Loop() {
		b.StopTimer()
		mail := crowd(at, batch)
		for i := range mail {
			mail[i].Delivered, mail[i].Subject = true, fmt.Sprint("Your invoice for order ", i)
		}
		entries, err := historytest.Entries(b.Context(), s, mail)
		check(b, err)
		b.StartTimer()
		check(b, s.History.Write(b.Context(), entries))
		at = at.Add(batch * time.Second)
	}
	b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*batch), "µs/message")
}
