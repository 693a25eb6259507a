package condition

import (
	"errors"
	"reflect"
	"slices"

	"github.com/expr-lang/expr/checker"
	"github.com/expr-lang/expr/compiler"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/optimizer"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"
)

// Condition is a compiled `when`. It is safe for concurrent use.
type Condition[S any] struct {
	// Reads names the facts and functions in it, each once. In place of a fact
	// that has Parts, it names theirs.
	Reads []string
	// Always names those that no && or || can skip.
	Always []string

	compared map[string][]string
	required []string
	program  *vm.Program
}

// Compile checks a condition, and gives every mistake that it finds.
func Compile[S any](source string, vocabulary Vocabulary[S]) (*Condition[S], []error) {
	config := conf.CreateNew()
	// The clock is not a fact: one message must get one answer in every door.
	delete(config.Builtins, "now")
	config.Disabled["now"] = true

	tree, err := parser.ParseWithConfig(source, config)
	if err != nil {
		return nil, []error{plain(err)}
	}
	binder := newBinder(vocabulary, config)
	binder.bind(&tree.Node)
	if len(binder.errs) > 0 {
		return nil, binder.errs
	}
	if binder.condition.program, err = generate(tree, config); err != nil {
		return nil, []error{plain(err)}
	}
	return binder.condition, nil
}

func generate(tree *parser.Tree, config *conf.Config) (*vm.Program, error) {
	result, err := checker.Check(tree, config)
	if err != nil {
		return nil, err
	}
	if result == nil || result.Kind() != reflect.Bool && result.Kind() != reflect.Interface {
		return nil, errors.New("a condition must be true or false; compare this value with something")
	}
	if err := optimizer.Optimize(&tree.Node, config); err != nil {
		return nil, err
	}
	return compiler.Compile(tree, config)
}

// Holds evaluates the condition.
func (c *Condition[S]) Holds(subject S) (bool, error) {
	result, err := vm.Run(c.program, subject)
	if err != nil {
		return false, plain(err)
	}
	holds, ok := result.(bool)
	if !ok {
		return false, errors.New("the condition is neither true nor false")
	}
	return holds, nil
}

// Literals returns the strings that the condition compares a fact with.
func (c *Condition[S]) Literals(fact string) []string { return slices.Clip(c.compared[fact]) }

// Requires reports whether the condition can hold only if a fact is true, or not empty.
func (c *Condition[S]) Requires(fact string) bool { return slices.Contains(c.required, fact) }

// plain drops the source snippet that expr appends, to keep an error on one line.
func plain(err error) error {
	if located, ok := errors.AsType[*file.Error](err); ok {
		return errors.New(located.Message)
	}
	return err
}
