package check

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
)

const patience = 90 * time.Second

// pod runs a template's command lines as processes, with directories for volumes and loopback for a network.
type pod struct {
	t    *testing.T
	name string
	spec core.PodSpec
	// volumes maps names to directories, and ports maps ":7400" and the like to loopback addresses.
	volumes, ports map[string]string
	stops          []func()
}

func newPod(t *testing.T, name string, spec core.PodSpec, cluster string) *pod {
	p := &pod{t: t, name: name, spec: spec, volumes: map[string]string{"cluster": cluster}, ports: map[string]string{}}
	for _, port := range spec.Containers[0].Ports {
		p.ports[fmt.Sprint(":", port.ContainerPort)] = freeAddress()
	}
	return p
}

// lastPort stays below those that outgoing connections and the product's tests take.
var lastPort = 8000 + rand.IntN(1500)

func freeAddress() string {
	for {
		lastPort++
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", lastPort)); err == nil && listener.Close() == nil {
			return listener.Addr().String()
		}
	}
}

func (p *pod) volume(name string) string {
	if p.volumes[name] == "" {
		dir, err := os.MkdirTemp("", "pod") // short, for a socket's sake
		must(p.t, err)
		p.t.Cleanup(func() { must(p.t, os.RemoveAll(dir)) })
		p.volumes[name] = dir
	}
	return p.volumes[name]
}

func (p *pod) command(container string) []string {
	all := containers(p.spec)
	c := all[slices.IndexFunc(all, func(c core.Container) bool { return c.Name == container })]
	var args []string
	for _, arg := range c.Command {
		for _, mount := range c.VolumeMounts {
			if strings.HasPrefix(strings.TrimPrefix(arg, "unix:")+"/", mount.MountPath+"/") {
				arg = strings.Replace(arg, mount.MountPath, p.volume(mount.Name), 1)
				break
			}
		}
		args = append(args, cmp.Or(p.ports[arg], strings.ReplaceAll(arg, "$(POD)", p.name)))
	}
	return args
}

// start runs a container until the pod stops, and returns a function that reads its log.
func (p *pod) start(container string) (log func() string) {
	file, err := os.Create(filepath.Join(p.t.TempDir(), "log"))
	must(p.t, err)
	log = func() string {
		text, err := os.ReadFile(file.Name())
		must(p.t, err)
		return string(text)
	}
	args := p.command(container)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = file, file
	must(p.t, cmd.Start())
	stop := func() { _, _, _ = cmd.Process.Kill(), cmd.Wait(), file.Close() }
	p.stops = append(p.stops, stop)
	p.t.Cleanup(func() {
		if stop(); p.t.Failed() {
			p.t.Logf("%s/%s:\n%s", p.name, container, log())
		}
	})
	return log
}

// remove is the deletion of the pod, and of any of its claims.
func (p *pod) remove(claims ...string) {
	for _, stop := range p.stops {
		stop()
	}
	for _, name := range append(claims, "shared") {
		must(p.t, os.RemoveAll(p.volume(name)))
		must(p.t, os.Mkdir(p.volume(name), 0o700))
	}
}

// makeKeys runs the first init container, and puts a loopback address in place of the pod's name.
func (p *pod) makeKeys() {
	ok(p.t, p.command("replica-keys")...)
	path := filepath.Join(p.volume("replica"), "own", "replica.toml")
	text, err := os.ReadFile(path)
	must(p.t, err)
	settings := strings.ReplaceAll(string(text), p.name+".store.team.svc.cluster.local:7400", p.ports[":7400"])
	if !strings.Contains(settings, p.ports[":7400"]) {
		p.t.Fatalf("the address is not the pod's name:\n%s", text)
	}
	must(p.t, os.WriteFile(path, []byte(settings), 0o600))
}

// boot starts a replica's pod once there is a cluster file, and returns the description in its log.
func (p *pod) boot() string {
	p.makeKeys()
	ok(p.t, p.command("usig-key")...)
	description := ok(p.t, p.command("join")...)
	p.start("usig")
	p.start("replica")
	p.await("/healthz")
	return description
}

func (p *pod) answers(path string) bool {
	response, err := (&http.Client{Timeout: patience}).Get("http://" + p.ports[":7500"] + path)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

func (p *pod) await(path string) {
	p.t.Helper()
	eventually(p.t, p.name+path, func() bool { return p.answers(path) })
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func run(args ...string) (stdout string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%q: %w\n%s", args, err, &stderr)
	}
	return string(output), nil
}

func ok(t *testing.T, args ...string) string {
	t.Helper()
	output, err := run(args...)
	must(t, err)
	return output
}
