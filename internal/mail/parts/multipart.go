package parts

import "bytes"

const (
	blanks = " \t"
	dashes = "--"
)

// multipart reads the parts of a body, and reports whether it has any.
func (s *scan) multipart(h head, body span, depth int) bool {
	var found []span
	for _, boundary := range h.boundaries {
		exact, nearMiss := s.split(body, boundary, false)
		found = append(found, exact...)
		if nearMiss {
			loose, _ := s.split(body, boundary, true)
			found = append(found, loose...)
		}
	}
	if len(found) == 0 {
		found, _ = s.split(body, s.guessBoundary(body), false)
	}
	for _, part := range found {
		s.part(part, depth+1, h.is("multipart/digest"))
	}
	return len(found) > 0
}

// split cuts a body at a boundary. A line that only begins with it is a near miss, which
// RFC 2046 5.1.1 counts as a boundary and many programs do not. The last part needs no
// closing line, and one that comes after the closing line counts too.
func (s *scan) split(body span, boundary string, loose bool) (parts []span, nearMiss bool) {
	if boundary == "" {
		return nil, false
	}
	const outside = -1
	mark, start := []byte(dashes+boundary), int64(outside)
	for l := range s.lines(body) {
		rest, isMark := bytes.CutPrefix(l.text, mark)
		if !isMark {
			continue
		}
		rest, closes := bytes.CutPrefix(rest, []byte(dashes))
		if len(bytes.Trim(rest, blanks+"\r")) > 0 && !loose {
			nearMiss = true
			continue
		}
		if start != outside {
			parts = append(parts, body.slice(start, l.above))
		}
		start = l.next
		if closes {
			start = outside
		}
		if len(parts) > maxParts {
			return parts, nearMiss
		}
	}
	if start != outside {
		parts = append(parts, body.slice(start, body.size))
	}
	return parts, nearMiss
}

// guessBoundary is for a multipart that names none, or the wrong one.
func (s *scan) guessBoundary(body span) string {
	for l := range s.lines(body) {
		rest, isMark := bytes.CutPrefix(l.text, []byte(dashes))
		if boundary := bytes.TrimRight(rest, blanks); isMark && len(boundary) > 0 {
			return string(boundary)
		}
	}
	return ""
}
