package logline

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// These tests run on synctest's clock, so their pauses take no real time.

// disk is an output that counts writes and can be full.
type disk struct {
	mu     sync.Mutex
	data   []byte
	writes int
	limit  int // 0 for none
}

func (d *disk) Write(p []byte) (n int, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.writes++; d.limit > 0 && len(d.data)+len(p) > d.limit {
		p, err = p[:d.limit-len(d.data)], syscall.ENOSPC
	}
	d.data = append(d.data, p...)
	return len(p), err
}

func mustClose(t *testing.T, w *Writer) {
	t.Helper()
	if err := w.Close(); err != nil {
		t.Error(err)
	}
}

func TestIdleLineAppearsAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out disk
		w := NewWriter(&out)
		w.Decision(&typical)
		synctest.Wait()
		if string(out.data) != typicalLine+"\n" {
			t.Errorf("got %q", out.data)
		}
		mustClose(t, w)
		mustClose(t, w)
		if _, err := w.Write([]byte("late\n")); !errors.Is(err, errDropped) {
			t.Errorf("a line after Close gives %v", err)
		}
	})
}

func TestBusyLinesAreBatchedWholeAndInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const clients, each = 8, 2000
		var out disk
		w := NewWriter(&out)
		var group sync.WaitGroup
		for client := range clients {
			group.Go(func() {
				d := typical
				for d.Port, d.Size = client, 0; d.Size < each; d.Size++ {
					w.Decision(&d)
				}
			})
		}
		group.Wait()
		mustClose(t, w)
		next := make([]int64, clients)
		for d := range NewReader(bytes.NewReader(out.data)).All() {
			if d.Size == next[d.Port] {
				next[d.Port]++
			}
		}
		if slices.Min(next) != each || out.writes > 10 || w.Dropped() != 0 {
			t.Errorf("lines in order %v, in %d writes, %d dropped", next, out.writes, w.Dropped())
		}
	})
}

func TestBlockedReaderCostsOneWaitAndIsToldTheLoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 10_000
		in, out := io.Pipe()
		w, start := NewWriter(out), time.Now()
		for range total {
			w.Decision(&typical)
		}
		if waited := time.Since(start); waited != patience || w.Dropped() == 0 {
			t.Errorf("waited %v and dropped %d", waited, w.Dropped())
		}
		go func() { _ = out.CloseWithError(w.Close()) }()
		r := NewReader(in)
		got := len(slices.Collect(r.All()))
		if r.Dropped() != w.Dropped() || int64(got)+r.Dropped() != total || r.Damaged() != 0 || r.Err() != nil {
			t.Errorf("read %d, told of %d, dropped %d, damaged %d, %v", got, r.Dropped(), w.Dropped(), r.Damaged(), r.Err())
		}
	})
}

func TestCloseGivesUpOnABlockedReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, out := io.Pipe()
		w, start := NewWriter(out), time.Now()
		w.Decision(&typical)
		if err := w.Close(); !errors.Is(err, errStuck) || time.Since(start) != closeTimeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
		_ = in.Close()
		mustClose(t, w)
	})
}

func TestFullDiskLosesOnlyCountedLines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := disk{limit: len(typicalLine) + 100}
		w := NewWriter(&out)
		for range 4 {
			w.Decision(&typical)
			time.Sleep(2 * batchPause)
		}
		out.mu.Lock()
		out.limit = 0
		out.mu.Unlock()
		w.Decision(&typical)
		mustClose(t, w)
		r := NewReader(bytes.NewReader(out.data))
		if got := slices.Collect(r.All()); len(got) != 2 || r.Damaged() != 1 || r.Dropped() != 3 || w.Dropped() != 3 {
			t.Errorf("dropped %d, and the log is\n%s", w.Dropped(), out.data)
		}
	})
}

func TestLogger(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out disk
		w := NewWriter(&out)
		w.Logger().Warn("slow", "helo", "é\n\x7f\u009b\xff", "after", 1500*time.Millisecond)
		mustClose(t, w)
		want := `"level":"WARN","msg":"slow","helo":"é\n\u007f\u009b\ufffd","after":"1.5s"}` + "\n"
		if got := string(out.data); !strings.HasPrefix(got, recordStart) || !strings.HasSuffix(got, want) {
			t.Errorf("got %s", got)
		}
	})
}
