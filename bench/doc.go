// Package bench measures the built daemons beside the programs that they replace,
// and as their work grows. Run it with "make bench".
//
// It is a test behind the build tag "bench", so that it can use package lab. Each
// row starts its servers afresh, gives both sides the same work in alternating
// rounds, and checks every answer. A wrong answer fails the run; a missed target
// is only marked, since it depends on the machine. docs/performance.md has the
// method and the figures.
package bench
