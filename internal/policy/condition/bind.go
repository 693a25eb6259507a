package condition

import (
	"fmt"
	"maps"
	"slices"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"golang.org/x/text/unicode/norm"

	"github.com/postern/postern/internal/conf/suggest"
)

// binder replaces the facts and functions in a syntax tree with typed calls
// that take the subject.
type binder[S any] struct {
	vocabulary Vocabulary[S]
	config     *conf.Config
	condition  *Condition[S]
	errs       []error

	partial   map[ast.Node]bool // the "client" of client.ip, or a function's name
	skippable map[ast.Node]bool
	variables map[string]bool     // declared with let
	members   map[string]Spelling // of the List that it reads
}

func newBinder[S any](vocabulary Vocabulary[S], config *conf.Config) *binder[S] {
	return &binder[S]{
		vocabulary: vocabulary,
		config:     config,
		condition:  &Condition[S]{compared: map[string][]string{}},
		partial:    map[ast.Node]bool{},
		skippable:  map[ast.Node]bool{},
		variables:  map[string]bool{},
	}
}

type visitor func(*ast.Node)

func (v visitor) Visit(node *ast.Node) { v(node) }

// bind takes several passes, because expr visits a node before its parent.
func (b *binder[S]) bind(root *ast.Node) {
	ast.Walk(root, visitor(func(node *ast.Node) {
		if declared, ok := (*node).(*ast.VariableDeclaratorNode); ok {
			b.variables[declared.Name] = true
		}
	}))
	ast.Walk(root, visitor(b.survey))
	b.condition.required = required(*root)
	ast.Walk(root, visitor(b.replace))
	b.bindMembers(root)
}

// required names the facts that must be true, or not empty, for node to hold.
func required(node ast.Node) []string {
	binary, ok := node.(*ast.BinaryNode)
	if !ok {
		name, _ := dottedName(node)
		return []string{name}
	}
	if binary.Operator == "&&" || binary.Operator == "and" {
		return append(required(binary.Left), required(binary.Right)...)
	}
	texts := literalTexts(binary.Right)
	if len(texts) > 0 && binary.Operator != "??" && slices.Contains(texts, "") == (binary.Operator == "!=") {
		return required(binary.Left)
	}
	return nil
}

func (b *binder[S]) survey(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.StringNode:
		n.Value = norm.NFC.String(n.Value) // as the text of a message is
	case *ast.MemberNode:
		_, b.partial[n.Node] = n.Property.(*ast.StringNode)
	case *ast.CallNode:
		b.partial[n.Callee] = true
	case *ast.PredicateNode:
		b.markSkippable(n.Node)
	case *ast.ConditionalNode:
		b.markSkippable(n.Exp1)
		b.markSkippable(n.Exp2)
	case *ast.BinaryNode:
		switch n.Operator {
		case "&&", "and", "||", "or", "??":
			b.markSkippable(n.Right)
		case "==", "!=", "in":
			b.checkLiterals(n.Left, n.Right)
			b.checkLiterals(n.Right, n.Left)
		}
	}
}

func (b *binder[S]) markSkippable(root ast.Node) {
	ast.Walk(&root, visitor(func(node *ast.Node) { b.skippable[*node] = true }))
}

// checkLiterals respells the strings that a fact is compared with.
func (b *binder[S]) checkLiterals(side, other ast.Node) {
	name, root := dottedName(side)
	fact := b.vocabulary.Facts[name]
	if fact.Literal == nil || b.variables[root] {
		return
	}
	literals, _ := stringLiterals(other)
	for _, literal := range literals {
		spelling, err := fact.Literal(literal.Value)
		if err != nil {
			b.fail(fmt.Errorf("%s %w", name, err))
			continue
		}
		literal.Value = spelling
		b.condition.compared[name] = append(b.condition.compared[name], spelling)
	}
}

func (b *binder[S]) replace(node *ast.Node) {
	if call, ok := (*node).(*ast.CallNode); ok {
		b.replaceCall(node, call)
		return
	}
	name, root := dottedName(*node)
	if name == "" || b.partial[*node] || b.variables[root] {
		return
	}
	fact, err := b.vocabulary.Fact(name)
	switch {
	case err != nil:
		b.fail(err)
	case fact.Flag != nil:
		b.patch(node, name, reader(fact.Flag))
	case fact.Number != nil:
		b.patch(node, name, reader(fact.Number))
	case fact.List != nil:
		b.members = fact.List.members
		b.patch(node, name, fact.List.read)
	case fact.Texts != nil:
		b.patch(node, name, reader(fact.Texts))
	default:
		b.patch(node, name, reader(fact.Text))
	}
}

func (b *binder[S]) replaceCall(node *ast.Node, call *ast.CallNode) {
	name, _ := dottedName(call.Callee)
	var first []string
	if len(call.Arguments) > 0 {
		first = literalTexts(call.Arguments[0])
	}
	switch count := len(call.Arguments); {
	case name == HeaderFunc && count == 1 && len(first) == 1:
		header, err := b.vocabulary.Header(first[0])
		b.fail(err)
		b.patch(node, name, reader(header))
	case name == HeadersFunc && count == 1 && len(first) == 1:
		headers, err := b.vocabulary.Headers(first[0])
		b.fail(err)
		b.patch(node, name, reader(headers))
	case name == ListedFunc && count == 2 && len(first) > 0:
		b.patch(node, name, readerOf(b.vocabulary.Listed(first)), call.Arguments[1])
	case name == LookupFunc && count == 2 && len(first) == 1:
		lookup, err := b.vocabulary.Lookup(first[0])
		b.fail(err)
		b.patch(node, name, readerOf(lookup), call.Arguments[1])
	case name == OwnsFunc && count == 1:
		b.patch(node, name, readerOf(b.vocabulary.Owns), call.Arguments[0])
	default:
		b.fail(badCall(name))
	}
}

func badCall(name string) error {
	usage := map[string]string{
		HeaderFunc:  `header("Subject")`,
		HeadersFunc: `headers("Received")`,
		ListedFunc:  `listed("file:vips.txt", sender.address)`,
		LookupFunc:  `lookup("redis:KEY", sender.domain)`,
		OwnsFunc:    `owns(sender.address)`,
	}
	if name == OwnsFunc {
		return fmt.Errorf("%s is called like %s", name, usage[name])
	}
	if example, ok := usage[name]; ok {
		return fmt.Errorf("%s is called like %s, with the first argument written out", name, example)
	}
	return fmt.Errorf("unknown function %q%s", name, suggest.Hint(name, slices.Sorted(maps.Keys(usage))))
}

// function is a Go function in the untyped form that expr calls, with the
// signature that its checker goes by.
type function struct {
	call      func(arguments ...any) (any, error)
	signature any
}

func reader[S, T any](read func(S) T) function {
	return function{
		call:      func(arguments ...any) (any, error) { return read(arguments[0].(S)), nil },
		signature: new(func(any) T),
	}
}

func readerOf[S, T any](read func(S, string) T) function {
	return function{
		call: func(arguments ...any) (any, error) {
			return read(arguments[0].(S), arguments[1].(string)), nil
		},
		signature: new(func(any, string) T),
	}
}

func (b *binder[S]) patch(node *ast.Node, name string, f function, arguments ...ast.Node) {
	b.record(name, b.skippable[*node])
	// Each use has a function of its own. Its name shows in expr's type errors,
	// so the names differ only in trailing spaces.
	for b.config.Functions[name] != nil {
		name += " "
	}
	expr.Function(name, f.call, f.signature)(b.config)
	ast.Patch(node, &ast.CallNode{
		Callee:    &ast.IdentifierNode{Value: name},
		Arguments: append([]ast.Node{&ast.IdentifierNode{Value: "$env"}}, arguments...),
	})
}

// record notes that the condition reads a fact or calls a function.
func (b *binder[S]) record(name string, skippable bool) {
	c, fact := b.condition, b.vocabulary.Facts[name]
	parts := []*Condition[S]{{Reads: []string{name}, Always: []string{name}}}
	if fact.Parts != nil {
		parts = fact.Parts()
	}
	for _, part := range parts {
		c.Reads = union(c.Reads, part.Reads)
		if !skippable {
			c.Always = union(c.Always, part.Always)
		}
		if fact.Flag != nil && c.Requires(name) {
			c.required = union(c.required, part.required)
		}
		for compared, literals := range part.compared {
			c.compared[compared] = union(c.compared[compared], literals)
		}
	}
}

func union(names, more []string) []string {
	for _, name := range more {
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

func (b *binder[S]) fail(err error) {
	if err != nil {
		b.errs = append(b.errs, err)
	}
}

// dottedName spells out a.b.c or a["b"].c, and gives "" for any other node.
func dottedName(node ast.Node) (name, root string) {
	switch n := node.(type) {
	case *ast.IdentifierNode:
		return n.Value, n.Value
	case *ast.MemberNode:
		property, ok := n.Property.(*ast.StringNode)
		if name, root = dottedName(n.Node); ok && name != "" {
			return name + "." + property.Value, root
		}
	}
	return "", ""
}

// stringLiterals gives the strings of "a" or ["a", "b"], and whether the node
// holds nothing else.
func stringLiterals(node ast.Node) (literals []*ast.StringNode, only bool) {
	nodes := []ast.Node{node}
	if array, ok := node.(*ast.ArrayNode); ok {
		nodes = array.Nodes
	}
	for _, element := range nodes {
		if literal, ok := element.(*ast.StringNode); ok {
			literals = append(literals, literal)
		}
	}
	return literals, len(literals) == len(nodes)
}

func literalTexts(node ast.Node) []string {
	literals, only := stringLiterals(node)
	if !only {
		return nil
	}
	texts := make([]string, len(literals))
	for i, literal := range literals {
		texts[i] = literal.Value
	}
	return texts
}
