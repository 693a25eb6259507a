package postern_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// starters are the functions and methods that run an argument in another goroutine.
var starters = []string{"Go", "TryGo", "AfterFunc", "DoChan"}

func calls(node ast.Node, names ...string) bool {
	call, ok := node.(*ast.CallExpr)
	return ok && slices.Contains(names, types.ExprString(call.Fun))
}

// started returns the function that node runs in another goroutine, or nil.
func started(node ast.Node) ast.Expr {
	switch node := node.(type) {
	case *ast.GoStmt:
		return node.Call.Fun
	case *ast.CallExpr:
		method, ok := node.Fun.(*ast.SelectorExpr)
		if ok && slices.Contains(starters, method.Sel.Name) && !calls(node, "task.Go") {
			return node.Args[len(node.Args)-1]
		}
	}
	return nil
}

func survivesAPanic(function ast.Expr) bool {
	literal, ok := function.(*ast.FuncLit)
	if !ok {
		return calls(function, "task.Guard", "task.Closing")
	}
	return slices.ContainsFunc(literal.Body.List, func(s ast.Stmt) bool {
		deferred, ok := s.(*ast.DeferStmt)
		return ok && calls(deferred.Call, "task.Recover")
	})
}

func TestEveryGoroutineSurvivesAPanic(t *testing.T) {
	files, found := token.NewFileSet(), 0
	for folder := range importsByFolder() {
		if within(folder, testPrograms...) || within(folder, "examples", "internal/task") {
			continue
		}
		for _, path := range must(filepath.Glob(filepath.Join(folder, "*.go"))) {
			if strings.HasSuffix(path, "_test.go") {
				continue
			}
			for node := range ast.Preorder(must(parser.ParseFile(files, path, nil, parser.SkipObjectResolution))) {
				function := started(node)
				if function == nil {
					continue
				}
				found++
				if !survivesAPanic(function) {
					t.Errorf("%s: a panic here would end the process; use task.Go or task.Guard, or defer task.Recover", files.Position(node.Pos()))
				}
			}
		}
	}
	if found == 0 {
		t.Error("found no goroutine at all")
	}
}
