package checks

import (
	"cmp"
	"errors"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// answerPattern is a set of DNS list answers: for each octet, the values that
// it may have.
type answerPattern [4][256]bool

var (
	patternOctets = regexp.MustCompile(`^` + strings.Repeat(`(\d+|\[[^]]+\])\.`, 3) + `(\d+|\[[^]]+\])$`)
	patternTerm   = regexp.MustCompile(`^(?:(\d+)(?:\.\.(\d+))?|&(\d+))$`)

	errAnswerPattern = errors.New("write it as 127.0.0.2, 127.0.0.[2;4..7] or 127.0.0.[&8]")
)

// parseAnswerPattern reads the notation of Postfix's postscreen_dnsbl_sites,
// with &N added for lists that answer in bits.
func parseAnswerPattern(text string) (answerPattern, error) {
	var pattern answerPattern
	match := patternOctets.FindStringSubmatch(text)
	if match == nil {
		return answerPattern{}, errAnswerPattern
	}
	for i, octet := range match[1:] {
		for term := range strings.SplitSeq(strings.Trim(octet, "[]"), ";") {
			valid := allowTerm(&pattern[i], strings.TrimSpace(term))
			if !valid {
				return answerPattern{}, errAnswerPattern
			}
		}
	}
	if !pattern[0][127] {
		return answerPattern{}, errors.New("a list's answers begin with 127")
	}
	return pattern, nil
}

// allowTerm adds the values of "N", "N..M" or "&N", and reports whether the
// term is one of these and has any.
func allowTerm(values *[256]bool, term string) bool {
	match := patternTerm.FindStringSubmatch(term)
	if match == nil {
		return false
	}
	low, errLow := strconv.ParseUint(cmp.Or(match[1], "0"), 10, 8)
	high, errHigh := strconv.ParseUint(cmp.Or(match[2], match[1], "255"), 10, 8)
	bits, errBits := strconv.ParseUint(cmp.Or(match[3], "0"), 10, 8)
	if cmp.Or(errLow, errHigh, errBits) != nil || low > high || match[3] != "" && bits == 0 {
		return false
	}
	for value := low; value <= high; value++ {
		values[value] = values[value] || bits == 0 || value&bits != 0
	}
	return true
}

func (p *answerPattern) matches(answer netip.Addr) bool {
	b := answer.As4()
	return p[0][b[0]] && p[1][b[1]] && p[2][b[2]] && p[3][b[3]]
}

// size is the number of answers that match.
func (p *answerPattern) size() int64 {
	total := int64(1)
	for _, values := range p {
		var count int64
		for _, allowed := range values {
			if allowed {
				count++
			}
		}
		total *= count
	}
	return total
}
