package sqltable

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// gap marks the place of a value while a query is read. No query can hold it.
const gap = "\x00"

// dialect is as much of a server's SQL as it takes to tell where a value stands.
type dialect struct {
	// token matches, at the start of the text, a comment, or something in quotes
	// with any letters that are stuck to its front.
	token *regexp.Regexp
	// unquote returns the text of a literal, or false if token is a name.
	unquote func(token string) (text string, isLiteral bool, err error)
	// parameter is the SQL for the nth bound value. It may take over the end of
	// the SQL before it.
	parameter func(before string, n int) string
	// queryAll is set if the server takes several queries in one round trip.
	queryAll func(ctx context.Context, c conn, sql string, arguments [][]string) ([][]string, error)
}

// statement is a query whose values are all bound. Postfix pastes a value into a
// literal, as in '%u@%d'. Here that whole literal becomes one parameter, so no
// byte of a key is ever read as SQL.
type statement struct {
	sql        string
	parameters []parameter
}

// parameter is text around the values from number first on.
type parameter struct {
	pieces []string
	first  int
}

func (s *statement) arguments(values []string) []string {
	arguments := make([]string, len(s.parameters))
	for i, p := range s.parameters {
		arguments[i] = p.pieces[0]
		for j, piece := range p.pieces[1:] {
			arguments[i] += values[p.first+j] + piece
		}
	}
	return arguments
}

var (
	// word keeps a $ or an E inside a name from being taken for the start of a quote.
	word = regexp.MustCompile(`^[\w$\x00\x{80}-\x{10FFFF}]+`)

	errInName = errors.New("a value cannot be the name of a table or a column, or a part of one; put it in single quotes")
)

// compile reads the SQL around some values.
func (d dialect) compile(pieces []string) (*statement, error) {
	if slices.ContainsFunc(pieces, func(piece string) bool { return strings.Contains(piece, gap) }) {
		return nil, errors.New("there is a NUL in it")
	}
	s := new(statement)
	values, ended := 0, false
	for rest := strings.Join(pieces, gap); rest != ""; {
		token, quoted := d.next(rest)
		rest = rest[len(token):]
		first, gaps := values, strings.Count(token, gap)
		values += gaps
		switch {
		case isComment(token):
			s.sql += strings.ReplaceAll(token, gap, "")
		case token == ";" || ended && strings.TrimSpace(token) == "":
			ended = true
		case ended:
			return nil, errors.New("it has more than one statement")
		case !quoted && strings.ContainsAny(token, "'\"`"):
			return nil, fmt.Errorf("a %s is not closed", token)
		case gaps == 0:
			s.sql += token
		default:
			text, err := d.valueOf(token, quoted)
			if err != nil {
				return nil, err
			}
			s.parameters = append(s.parameters, parameter{strings.Split(text, gap), first})
			s.sql = d.parameter(s.sql, len(s.parameters)) + " "
		}
	}
	if strings.TrimSpace(s.sql) == "" {
		return nil, errors.New("it is empty")
	}
	return s, nil
}

func (d dialect) next(text string) (token string, quoted bool) {
	if token := d.token.FindString(text); token != "" {
		return token, true
	}
	if token := dollarQuoted(text); token != "" {
		return token, true
	}
	if token := word.FindString(text); token != "" {
		return token, false
	}
	return text[:1], false
}

func isComment(token string) bool {
	return strings.HasPrefix(token, "--") || strings.HasPrefix(token, "/*") || len(token) > 1 && token[0] == '#'
}

// valueOf returns what a token with gaps stands for.
func (d dialect) valueOf(token string, quoted bool) (string, error) {
	if token == gap {
		return gap, nil
	}
	if !quoted {
		return "", errInName
	}
	text, isLiteral, err := d.unquote(token)
	if err == nil && !isLiteral {
		err = errInName
	}
	return text, err
}

var dollarTag = regexp.MustCompile(`^\$([A-Za-z_]\w*)?\$`)

// dollarQuoted returns PostgreSQL's $tag$...$tag$, which no pattern can match.
func dollarQuoted(text string) string {
	tag := dollarTag.FindString(text)
	end := strings.Index(text[len(tag):], tag)
	if tag == "" || end < 0 {
		return ""
	}
	return text[:end+2*len(tag)]
}

// unescape returns what is between the quotes of a literal, where a doubled quote
// is one. With escapes, a backslash starts one of them or else stands for the next
// character.
func unescape(literal string, escapes map[byte]string) (string, error) {
	quote, inner := literal[0], literal[1:len(literal)-1]
	var text strings.Builder
	for i := 0; i < len(inner); i++ {
		escaped := escapes != nil && inner[i] == '\\'
		if escaped || inner[i] == quote {
			i++
		}
		meaning, special := escapes[inner[i]]
		switch {
		case !escaped || !special && inner[i] != gap[0]:
			text.WriteByte(inner[i])
		case meaning == "":
			return "", fmt.Errorf("a literal that holds a value cannot have a backslash before %s", describe(inner[i]))
		default:
			text.WriteString(meaning)
		}
	}
	return text.String(), nil
}

func describe(c byte) string {
	if c == gap[0] {
		return "that value"
	}
	return strconv.Quote(string(rune(c)))
}
