// Package check tests the Helm chart. It is a module of its own, to keep Kubernetes out of the product's.
package check

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"text/template"

	"github.com/Masterminds/sprig/v3"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

const (
	chart     = "../duobft"
	release   = "store"
	namespace = "team"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// render gives the chart's manifests for these values. It does as Helm does, for the
// functions that the chart uses. If $HELM names the real program, that renders instead.
func render(t *testing.T, values string) (string, error) {
	t.Helper()
	if helm := os.Getenv("HELM"); helm != "" {
		cmd := exec.Command(helm, "template", release, chart, "--namespace", namespace, "--kube-version", "1.29.0", "--values", "-")
		cmd.Stdin = strings.NewReader(values)
		output, err := cmd.CombinedOutput()
		if err != nil {
			return "", fmt.Errorf("%w: %s", err, output)
		}
		return string(output), nil
	}
	text, err := os.ReadFile(filepath.Join(chart, "values.yaml"))
	must(t, err)
	var defaults, given map[string]any
	must(t, errors.Join(yaml.UnmarshalStrict(text, &defaults), yaml.UnmarshalStrict([]byte(values), &given)))
	top := map[string]any{
		"Values":  merge(defaults, given),
		"Release": map[string]any{"Name": release, "Namespace": namespace, "Service": "Helm"},
	}

	// Helm lets a missing key pass, which would hide a misspelt one here.
	all := template.New("").Option("missingkey=error").Funcs(sprig.HermeticTxtFuncMap())
	include := func(name string, data any) (string, error) {
		var out strings.Builder
		err := all.ExecuteTemplate(&out, name, data)
		return out.String(), err
	}
	_, err = all.Funcs(template.FuncMap{"include": include}).ParseGlob(filepath.Join(chart, "templates", "*"))
	must(t, err)
	files, err := filepath.Glob(filepath.Join(chart, "templates", "*.yaml"))
	must(t, err)
	var manifests []string
	for _, file := range files {
		manifest, err := include(filepath.Base(file), top)
		if err != nil {
			return "", err
		}
		manifests = append(manifests, manifest)
	}
	_, err = include("NOTES.txt", top)
	return strings.Join(manifests, "\n---\n"), err
}

func merge(base, over map[string]any) map[string]any {
	for key, value := range over {
		inner, isMap := value.(map[string]any)
		if old, wasMap := base[key].(map[string]any); isMap && wasMap {
			value = merge(old, inner)
		}
		base[key] = value
	}
	return base
}

// objects is all that a release may hold. It has no Secret, and no role that could read one.
type objects struct {
	peers, gatewayService *core.Service
	budget                *policy.PodDisruptionBudget
	replicas              *apps.StatefulSet
	gateway               *apps.Deployment
}

// install renders the chart, and decodes it as an API server does: no unknown, repeated or wrongly cased field.
func install(t *testing.T, values string) (o objects) {
	t.Helper()
	manifests, err := render(t, values)
	must(t, err)
	targets := map[string]any{
		"v1 Service store": &o.peers, "policy/v1 PodDisruptionBudget store": &o.budget, "apps/v1 StatefulSet store": &o.replicas,
		"v1 Service store-gateway": &o.gatewayService, "apps/v1 Deployment store-gateway": &o.gateway,
	}
	for _, document := range regexp.MustCompile(`(?m)^---$`).Split(manifests, -1) {
		data, err := yaml.YAMLToJSONStrict([]byte(document))
		must(t, err)
		if string(data) == "null" {
			continue
		}
		var head meta.PartialObjectMetadata
		must(t, json.UnmarshalCaseSensitivePreserveInts(data, &head))
		name := head.APIVersion + " " + head.Kind + " " + head.Name
		if targets[name] == nil {
			t.Fatalf("%s is unexpected, or comes twice", name)
		}
		faults, err := json.UnmarshalStrict(data, targets[name])
		must(t, errors.Join(append(faults, err)...))
		delete(targets, name)
	}
	if o.peers == nil || o.budget == nil || o.replicas == nil {
		t.Fatalf("an object is missing from:\n%s", manifests)
	}
	return o
}
