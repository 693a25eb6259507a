package acl

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// The clock in these tests is synctest's, so no time really passes.
func TestContextsEndWithTheNearerLimit(t *testing.T) {
	for name, c := range map[string]struct {
		context      func(*deadline) context.Context
		asked, used  time.Duration // after the stage's first context, and after that
		wantAtSecond float64
	}{
		"the stage":               {(*deadline).context, 3 * time.Second, 0, 20},
		"DNS":                     {(*deadline).dnsContext, time.Second, 0, 16},
		"DNS, first used later":   {(*deadline).dnsContext, time.Second, 10 * time.Second, 16},
		"DNS, late in the stage":  {(*deadline).dnsContext, 10 * time.Second, 0, 20},
		"the store, near the end": {(*deadline).storeContext, 19 * time.Second, 0, 20},
		"the store, past the end": {(*deadline).storeContext, 21 * time.Second, 0, 21},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var d deadline
				d.start(t.Context(), rcptTime)
				defer d.stop()
				began := time.Now()
				d.storeContext()
				time.Sleep(c.asked)
				ctx := c.context(&d)
				time.Sleep(c.used)
				<-ctx.Done()
				if at := time.Since(began).Seconds(); at != c.wantAtSecond || !errors.Is(ctx.Err(), context.DeadlineExceeded) {
					t.Errorf("it ended at second %v with %v, want %v", at, ctx.Err(), c.wantAtSecond)
				}
			})
		})
	}
}

func TestContextsEndWithTheirStageOrParent(t *testing.T) {
	for name, end := range map[string]func(*deadline, context.CancelFunc){
		"stage":  func(d *deadline, _ context.CancelFunc) { d.stop() },
		"parent": func(_ *deadline, cancel context.CancelFunc) { cancel() },
	} {
		parent, cancel := context.WithCancel(t.Context())
		var d deadline
		d.start(parent, time.Hour)
		child, release := context.WithCancel(d.context())
		unused := d.dnsContext()
		end(&d, cancel)
		for i, ctx := range []context.Context{child, unused, d.dnsContext(), d.storeContext()} {
			if !errors.Is(ctx.Err(), context.Canceled) {
				t.Errorf("after the %s's end, context %d gives %v", name, i, ctx.Err())
			}
		}
		release()
		cancel()
	}
}
