//go:build bench

package bench

import (
	"bytes"
	"fmt"
	"html"
)

// drawChart draws a pair of bars for each comparison, each pair to its own scale.
func drawChart(comparisons []comparison) []byte {
	const (
		width, top, pairHeight = 760, 44, 76
		margin, longestBar     = 16, 400
	)
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Postern's speed beside other programs</title>
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="%d" y="24" fill="#59636e">Requests or messages a second. Longer is better; each pair has its own scale.</text>
`, width, top+pairHeight*len(comparisons), margin)
	for i, c := range comparisons {
		y := top + i*pairHeight
		fmt.Fprintf(&svg, `<text x="%d" y="%d" font-weight="bold">%s: %s</text>`+"\n", margin, y+12, html.EscapeString(c.work), times(c.ratio()))
		bar := func(y int, e entrant, colour string) {
			length := longestBar * e.perSecond / max(c.ours.perSecond, c.theirs.perSecond)
			fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.0f" height="18" fill="%s"/><text x="%.0f" y="%d">%s  ·  %s</text>`+"\n",
				margin, y, length, colour, margin+length+8, y+14, grouped(e.perSecond), html.EscapeString(e.name))
		}
		bar(y+20, c.ours, "#0b6bcb")
		bar(y+41, c.theirs, "#b6bec7")
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}
