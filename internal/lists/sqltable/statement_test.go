package sqltable

import (
	"strings"
	"testing"
)

func FuzzStatement(f *testing.F) {
	f.Add(`SELECT E'it\'s {}', $a$ {} $a$, "n" FROM t WHERE k = '{}@{}' /* {} */ AND i = {}; -- it's`)
	f.Add("SELECT `a'`, \"{}\\\"\", [b] # {}")
	f.Fuzz(func(t *testing.T, sql string) {
		pieces := strings.Split(sql, "{}")
		for _, d := range []dialect{postgres, mysqlDialect, sqliteDialect} {
			s, err := d.compile(pieces)
			if err != nil {
				continue
			}
			if strings.Contains(s.sql, gap) || len(s.arguments(make([]string, len(pieces)-1))) > len(pieces)-1 {
				t.Errorf("%q gives %+v", sql, s)
			}
		}
	})
}

func FuzzOptionFile(f *testing.F) {
	f.Add("[client]\nloose_SSL_ca = 'a b' # why\n[mysqld]\nuser=x\n")
	f.Fuzz(func(t *testing.T, text string) {
		r := optionReader{options{}, []string{"client"}}
		err := r.read(text, maxIncludes) // so that no other file is read
		if err == nil && len(r.options) > 0 && !strings.Contains(strings.ToLower(text), "client") {
			t.Errorf("%q gives %v", text, r.options)
		}
	})
}
