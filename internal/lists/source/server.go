package source

import (
	"context"
	"hash/maphash"
	"slices"

	"github.com/postern/postern/internal/task"
)

// background lets the fetching of a list from a server outlast a Poll.
type background struct {
	answer chan fetched // while a fetch is under way
}

type fetched struct {
	copy *Copy
	err  error
}

// await starts fetch unless one is under way, and waits as long as ctx allows.
func (b *background) await(ctx context.Context, fetch func(context.Context) (*Copy, error)) (*Copy, error) {
	if b.answer == nil {
		b.answer = make(chan fetched, 1)
		go func(answer chan<- fetched) {
			var got fetched
			defer func() { answer <- got }()
			defer task.Recover("fetching a list", &got.err)
			got.copy, got.err = fetch(context.WithoutCancel(ctx))
		}(b.answer)
	}
	var got fetched
	select {
	case got = <-b.answer:
	case <-ctx.Done():
		if len(b.answer) == 0 {
			return nil, nil
		}
		got = <-b.answer
	}
	b.answer = nil
	return got.copy, got.err
}

// copyOfRows takes pages in which each row has width cells, one or two.
func copyOfRows(pages [][]string, width int) *Copy {
	c := &Copy{Mark: Mark{Digest: 1}, Rows: func(yield func(entry, value string) bool) {
		for _, page := range pages {
			for cells := range slices.Chunk(page, width) {
				var row [2]string
				copy(row[:], cells)
				if !yield(row[0], row[1]) {
					return
				}
			}
		}
	}}
	for entry, value := range c.Rows {
		// A sum, because Redis keeps no order. Even terms keep it from being zero.
		c.Digest += maphash.Comparable(seed, [2]string{entry, value}) << 1
		c.Size++
	}
	return c
}
