package console

import "strconv"

const pageSize = 50

// paging is the place of one page in a list that is all in memory.
type paging struct {
	First, Last, Total int64
	Previous, Next     string // URLs
}

// pageOf cuts out the page with that number, or the nearest. base ends in ? or &.
func pageOf[T any](all []T, number, base string) ([]T, paging) {
	pages := max(1, (len(all)+pageSize-1)/pageSize)
	n, _ := strconv.Atoi(number)
	n = min(max(n, 1), pages)
	from, to := (n-1)*pageSize, min(n*pageSize, len(all))
	p := paging{First: int64(from + 1), Last: int64(to), Total: int64(len(all))}
	if n > 1 {
		p.Previous = base + "page=" + strconv.Itoa(n-1)
	}
	if n < pages {
		p.Next = base + "page=" + strconv.Itoa(n+1)
	}
	return all[from:to], p
}
