package main

import (
	"bytes"
	"fmt"
	"go/types"
	"maps"
	"slices"
	"strings"
)

// declarer writes out what packages export, and those of the module's other types that it mentions.
type declarer struct {
	texts   map[*types.Package]map[string]string
	imports map[*types.Package]map[string]bool
}

// declare gives a txtar archive with a file of Go declarations for each package.
func declare(packages []*types.Package) []byte {
	d := declarer{map[*types.Package]map[string]string{}, map[*types.Package]map[string]bool{}}
	for _, pkg := range packages {
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				d.add(object)
			}
		}
	}
	out := []byte("The public Go API, with the internal types that it exposes. `go run -C tools/api . --record` writes this file.\n")
	byPath := func(a, b *types.Package) int { return strings.Compare(a.Path(), b.Path()) }
	for _, pkg := range slices.SortedFunc(maps.Keys(d.texts), byPath) {
		out = fmt.Appendf(out, "\n-- %s --\npackage %s\n\n", pkg.Path(), pkg.Name())
		for _, path := range slices.Sorted(maps.Keys(d.imports[pkg])) {
			out = fmt.Appendf(out, "import %q\n", path)
		}
		for _, name := range slices.Sorted(maps.Keys(d.texts[pkg])) {
			out = fmt.Appendf(out, "%s\n", d.texts[pkg][name])
		}
	}
	return out
}

func (d declarer) add(object types.Object) {
	pkg, name := object.Pkg(), object.Name()
	if pkg == nil || !strings.HasPrefix(pkg.Path(), module) || d.texts[pkg][name] != "" {
		return
	}
	if d.texts[pkg] == nil {
		d.texts[pkg], d.imports[pkg] = map[string]string{}, map[string]bool{}
	}
	d.texts[pkg][name] = "pending" // a type may mention itself
	var text string
	switch t := object.Type(); object := object.(type) {
	case *types.Const:
		if basic, ok := t.(*types.Basic); ok && basic.Info()&types.IsUntyped != 0 {
			text = fmt.Sprintf("const %s = %s", name, object.Val().ExactString())
		} else {
			text = fmt.Sprintf("const %s %s = %s", name, d.spell(pkg, t), object.Val().ExactString())
		}
	case *types.Var:
		text = fmt.Sprintf("var %s %s", name, d.spell(pkg, t))
	case *types.Func:
		text = "func " + name + strings.TrimPrefix(d.spell(pkg, t), "func")
	case *types.TypeName:
		text = d.typeDeclaration(object)
	}
	d.texts[pkg][name] = text
}

func (d declarer) typeDeclaration(object *types.TypeName) string {
	pkg := object.Pkg()
	if alias, ok := object.Type().(*types.Alias); ok {
		return fmt.Sprintf("type %s = %s", d.spell(pkg, alias), d.spell(pkg, alias.Rhs()))
	}
	named := object.Type().(*types.Named)
	var text bytes.Buffer
	fmt.Fprintf(&text, "type %s ", d.spell(pkg, named))
	if fields, ok := named.Underlying().(*types.Struct); ok {
		text.WriteString(d.structure(pkg, fields, object.Exported()))
	} else {
		text.WriteString(d.spell(pkg, named.Underlying()))
	}
	for _, method := range slices.SortedFunc(named.Methods(), func(a, b *types.Func) int { return strings.Compare(a.Name(), b.Name()) }) {
		if method.Exported() {
			receiver, signature := d.spell(pkg, method.Signature().Recv().Type()), d.spell(pkg, method.Type())
			fmt.Fprintf(&text, "\nfunc (%s) %s%s", receiver, method.Name(), strings.TrimPrefix(signature, "func"))
		}
	}
	return text.String()
}

// structure keeps of the private fields only what users can tell: whether they allow ==, and what they promote.
// A private type is reached only as the argument of an option, so all its fields are private.
func (d declarer) structure(pkg *types.Package, fields *types.Struct, exported bool) string {
	var lines, private string
	for field := range fields.Fields() {
		switch {
		case field.Embedded() && exported:
			lines += fmt.Sprintf("\t%s\n", d.spell(pkg, field.Type()))
		case field.Exported() && exported:
			lines += fmt.Sprintf("\t%s %s\n", field.Name(), d.spell(pkg, field.Type()))
		case !types.Comparable(field.Type()):
			private = "\t_ func()\n"
		}
	}
	if lines+private == "" {
		return "struct{}"
	}
	return "struct {\n" + lines + private + "}"
}

// spell writes a type as code in pkg would, and declares what it mentions.
func (d declarer) spell(pkg *types.Package, t types.Type) string {
	d.follow(t)
	return types.TypeString(t, func(other *types.Package) string {
		if other == pkg {
			return ""
		}
		d.imports[pkg][other.Path()] = true
		return other.Name()
	})
}

func (d declarer) follow(t types.Type) {
	switch t := t.(type) {
	case interface {
		Obj() *types.TypeName
		TypeArgs() *types.TypeList
	}: // a named type or an alias
		d.add(t.Obj())
		for argument := range t.TypeArgs().Types() {
			d.follow(argument)
		}
	case *types.Map:
		d.follow(t.Key())
		d.follow(t.Elem())
	case interface{ Elem() types.Type }:
		d.follow(t.Elem())
	case *types.Signature:
		for _, v := range slices.AppendSeq(slices.Collect(t.Params().Variables()), t.Results().Variables()) {
			d.follow(v.Type())
		}
	case *types.Struct:
		for field := range t.Fields() {
			d.follow(field.Type())
		}
	case *types.Interface:
		for embedded := range t.EmbeddedTypes() {
			d.follow(embedded)
		}
		for method := range t.ExplicitMethods() {
			d.follow(method.Type())
		}
	}
}
