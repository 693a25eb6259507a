package socketmap

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
)

const (
	maxRequest = 10_000  // far more than a map's name and an address
	maxReply   = 100_000 // what Postfix will read; see socketmap_table(5)
)

var errMalformed = errors.New("malformed netstring")

// readNetstring reads "LENGTH:TEXT,". It returns io.EOF only between requests.
func readNetstring(r *bufio.Reader) (string, error) {
	length, err := readLength(r)
	if err != nil {
		return "", err
	}
	text := make([]byte, length+1)
	if _, err := io.ReadFull(r, text); err != nil {
		return "", cutShort(err)
	}
	if text[length] != ',' {
		return "", fmt.Errorf("%w: no comma after %d bytes", errMalformed, length)
	}
	return string(text[:length]), nil
}

func readLength(r *bufio.Reader) (int, error) {
	length := 0
	for digits := 0; ; digits++ {
		c, err := r.ReadByte()
		switch {
		case err != nil && digits == 0:
			return 0, err
		case err != nil:
			return 0, cutShort(err)
		case c == ':' && digits > 0:
			return length, nil
		case c < '0' || c > '9' || digits > 0 && length == 0:
			return 0, fmt.Errorf("%w: it must start with its length and a colon", errMalformed)
		}
		length = length*10 + int(c-'0')
		if length > maxRequest {
			return 0, fmt.Errorf("%w: longer than %d bytes", errMalformed, maxRequest)
		}
	}
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: it ends before its length says", errMalformed)
	}
	return err
}

func netstring(text string) string {
	return strconv.Itoa(len(text)) + ":" + text + ","
}
