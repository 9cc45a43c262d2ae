// Command api reports incompatible changes to DuoBFT's public Go packages. From the root of a checkout:
//
//	go run -C tools/api .            # compare with baseline.txt
//	go run -C tools/api . --record   # write baseline.txt
//
// The baseline is Go declarations, so it can be reviewed, and needs no tag and no particular toolchain.
package main

import (
	"flag"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/txtar"
)

const (
	module       = "github.com/duobft/duobft"
	baselineFile = "baseline.txt"
)

var public = []string{module, module + "/client", module + "/duobfttest", module + "/kv"}

func main() {
	record := flag.Bool("record", false, "make the present API the baseline")
	flag.Parse()
	if err := run(*record); err != nil {
		fmt.Fprintln(os.Stderr, "api:", err)
		os.Exit(1)
	}
}

func run(record bool) error {
	compiled, err := compile()
	if err != nil {
		return err
	}
	var packages []*types.Package
	for _, path := range public {
		pkg, err := compiled.Import(path)
		if err != nil {
			return err
		}
		packages = append(packages, pkg)
	}
	present := declare(packages)
	if record {
		return os.WriteFile(baselineFile, present, 0o644)
	}
	baseline, err := os.ReadFile(baselineFile)
	if err != nil {
		return err
	}
	broken, added, err := compare(baseline, present, compiled)
	if err != nil {
		return err
	}
	for _, change := range added {
		fmt.Println("compatible, and not yet recorded:", change)
	}
	if len(broken) > 0 {
		return fmt.Errorf("these changes would break programs that use DuoBFT, so undo them:\n  %s", strings.Join(broken, "\n  "))
	}
	fmt.Println("The Go API is compatible with the baseline.")
	return nil
}

// compile builds the public packages, and imports them and their dependencies from the build cache.
func compile() (types.Importer, error) {
	cmd := exec.Command("go", append([]string{"list", "-C", "../..", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, public...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("building the public packages: %w", err)
	}
	files := map[string]string{}
	for line := range strings.SplitSeq(string(out), "\n") {
		path, file, _ := strings.Cut(line, " ")
		files[path] = file
	}
	return importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) }), nil
}

// compare lists the changes between two sets of declarations.
func compare(before, after []byte, others types.Importer) (broken, added []string, err error) {
	old, now := load(before, others), load(after, others)
	for _, path := range slices.Sorted(maps.Keys(old.sources)) {
		if now.sources[path] == nil {
			broken = append(broken, path+": removed")
			continue
		}
		oldPackage, err := old.Import(path)
		if err != nil {
			return nil, nil, fmt.Errorf("the baseline does not compile: %w", err)
		}
		newPackage, err := now.Import(path)
		if err != nil {
			return nil, nil, fmt.Errorf("the present declarations do not compile: %w", err)
		}
		for _, change := range apidiff.Changes(oldPackage, newPackage).Changes {
			if text := oldPackage.Name() + ": " + change.Message; change.Compatible {
				added = append(added, text)
			} else {
				broken = append(broken, text)
			}
		}
	}
	return broken, added, nil
}

// declarations imports packages from their text, and all others from elsewhere.
type declarations struct {
	sources map[string][]byte
	checked map[string]*types.Package
	others  types.Importer
}

func load(text []byte, others types.Importer) declarations {
	d := declarations{map[string][]byte{}, map[string]*types.Package{}, others}
	for _, file := range txtar.Parse(text).Files {
		d.sources[file.Name] = file.Data
	}
	return d
}

func (d declarations) Import(path string) (*types.Package, error) {
	if d.sources[path] == nil {
		return d.others.Import(path)
	}
	if pkg := d.checked[path]; pkg != nil {
		return pkg, nil
	}
	positions := token.NewFileSet()
	file, err := parser.ParseFile(positions, path, d.sources[path], 0)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: d, IgnoreFuncBodies: true}
	pkg, err := config.Check(path, positions, []*ast.File{file}, nil)
	if err == nil {
		d.checked[path] = pkg
	}
	return pkg, err
}
