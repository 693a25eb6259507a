package condition

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"

	"github.com/postern/postern/internal/conf/suggest"
)

// List is a fact that is a list of records, as in any(attachments, .size > 100).
// A condition that names a member has it among its Reads, with the dot: ".size".
type List[S any] struct {
	read    function
	format  func(S) string
	members map[string]Spelling
}

// Spelling is like Fact.Literal. It is nil for a member that has no one spelling.
type Spelling func(literal string) (string, error)

// Observed returns a List that calls seen each time that a condition reads it.
func (l *List[S]) Observed(seen func(S)) *List[S] {
	observed := *l
	observed.read.call = func(arguments ...any) (any, error) {
		seen(arguments[0].(S))
		return l.read.call(arguments...)
	}
	return &observed
}

// ListOf makes a List of structs whose fields have the members' names as `expr` tags.
func ListOf[S, T any](read func(S) []T, format func([]T) string, members map[string]Spelling) *List[S] {
	return &List[S]{reader(read), func(subject S) string { return format(read(subject)) }, members}
}

// bindMembers checks each use of a member, once the lists that a condition reads are known.
func (b *binder[S]) bindMembers(root *ast.Node) {
	if len(b.members) == 0 {
		return
	}
	ast.Walk(root, visitor(func(node *ast.Node) {
		if comparison, ok := (*node).(*ast.BinaryNode); ok && slices.Contains([]string{"==", "!=", "in"}, comparison.Operator) {
			b.spellMember(comparison.Left, comparison.Right)
			b.spellMember(comparison.Right, comparison.Left)
		}
		name, ofElement := memberName(*node)
		if _, known := b.members[name]; known {
			b.record("."+name, true)
		} else if ofElement {
			names := slices.Sorted(maps.Keys(b.members))
			hint := suggest.Hint(name, names)
			if hint == "" {
				hint = "; use one of ." + strings.Join(names, ", .")
			}
			b.fail(fmt.Errorf("unknown member .%s%s", name, hint))
		}
	}))
}

func (b *binder[S]) spellMember(side, other ast.Node) {
	name, _ := memberName(side)
	spell := b.members[name]
	if spell == nil {
		return
	}
	literals, _ := stringLiterals(other)
	for _, literal := range literals {
		spelling, err := spell(literal.Value)
		if err != nil {
			b.fail(fmt.Errorf(".%s %w", name, err))
		}
		literal.Value = spelling
	}
}

// memberName gives the "size" of x.size, and says whether x is the element that a predicate is on.
func memberName(node ast.Node) (name string, ofElement bool) {
	member, ok := node.(*ast.MemberNode)
	if !ok {
		return "", false
	}
	property, ok := member.Property.(*ast.StringNode)
	if !ok {
		return "", false
	}
	pointer, ok := member.Node.(*ast.PointerNode)
	return property.Value, ok && pointer.Name == ""
}
