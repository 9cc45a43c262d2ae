//go:build docker && linux

package chaos

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/test/proctest"
	"github.com/duobft/duobft/test/readers"
)

// containers is a cluster on a private network. Clients run on the host, and reach every replica at all times.
type containers struct {
	t *testing.T
	// name is that of the image and the network, and begins those of the containers.
	name      string
	dir       string
	addresses []string
	// servers has etcd's API from each replica.
	servers []*readers.Server
}

func run(env []string, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*proctest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s %q: %w\n%s", program, args, err, output)
	}
	return strings.TrimSpace(string(output)), nil
}

func (c *containers) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *containers) docker(args ...string) string {
	c.t.Helper()
	output, err := run(nil, "docker", args...)
	c.must(err)
	return output
}

// onEach runs one docker command for each replica, all at once.
func (c *containers) onEach(args func(id int) []string) {
	c.t.Helper()
	var group errgroup.Group
	for id := range c.addresses {
		group.Go(func() error {
			_, err := run(nil, "docker", args(id)...)
			return err
		})
	}
	c.must(group.Wait())
}

func (c *containers) container(id int) string { return fmt.Sprintf("%s-%d", c.name, id) }

// startContainers runs n replicas, with further flags for `duobft init`, and removes all that it made when the test ends.
func startContainers(t *testing.T, n int, flags ...string) *containers {
	c := &containers{t: t, name: "duobft-chaos-" + strings.ToLower(rand.Text()[:10]), dir: filepath.Join(t.TempDir(), "cluster")}
	began := time.Now()
	c.buildImage()
	t.Logf("the image took %.1f s to build", time.Since(began).Seconds())
	address := c.createNetwork().Addr().Next() // the host's
	var hosts []string
	for range n {
		address = address.Next()
		c.addresses, hosts = append(c.addresses, address.String()), append(hosts, address.String()+":7400")
	}
	proctest.Run(t, append([]string{"init", "--dir", c.dir, "--hosts", strings.Join(hosts, ",")}, flags...)...).OK(t)

	for id, address := range c.addresses {
		file := filepath.Join(clusterdir.ReplicaDir(c.dir, id), "etcd.pem")
		c.servers = append(c.servers, readers.NewTLSServer(t, fmt.Sprint("replica ", id), address+":2379", file))
	}

	t.Cleanup(c.removeContainers)
	c.onEach(func(id int) []string {
		return []string{
			"run", "--detach", "--pull", "never", "--name", c.container(id), "--label", c.name,
			"--network", c.name, "--ip", c.addresses[id], "--cap-drop", "ALL", "--cap-add", "NET_ADMIN",
			"--user", fmt.Sprintf("%d:%d", os.Getuid(), os.Getgid()), "--volume", clusterdir.ReplicaDir(c.dir, id) + ":/replica",
			"--volume", clusterdir.ClientDir(c.dir) + ":/client",
			c.name, "/duobft", "serve", "--dir", "/replica", "--etcd", c.servers[id].Address, "--client", "/client",
			"--cert", "/replica/etcd.pem", "--key", "/replica/etcd.pem", "--client-ca", "/replica/etcd.pem",
		}
	})
	for id := range n {
		proctest.Eventually(t, "a container to listen", func() bool { return strings.Contains(c.log(id), proctest.Ready) })
	}
	return c
}

func (c *containers) buildImage() {
	dir := c.t.TempDir()
	_, err := run([]string{"CGO_ENABLED=0"}, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-tags=docker", "-o", dir, "../../cmd/duobft", "./blackhole")
	c.must(err)
	c.must(os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY duobft blackhole /\n"), 0o600))
	c.docker("build", "--quiet", "--force-rm", "--tag", c.name, dir)
	c.t.Cleanup(func() { c.docker("image", "rm", c.name) })
}

// createNetwork lets Docker find a free subnet, and then asks for that one, since
// containers can have fixed addresses only in a subnet that was asked for.
func (c *containers) createNetwork() netip.Prefix {
	for attempt := 1; ; attempt++ {
		c.docker("network", "create", "--internal", c.name)
		subnet, err := run(nil, "docker", "network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", c.name)
		c.docker("network", "rm", c.name)
		c.must(err)
		if _, err = run(nil, "docker", "network", "create", "--internal", "--subnet", subnet, c.name); err != nil && attempt < 3 {
			continue // another network took it in between
		}
		c.must(err)
		c.t.Cleanup(func() { c.docker("network", "rm", c.name) })
		prefix, err := netip.ParsePrefix(subnet)
		c.must(err)
		return prefix
	}
}

func (c *containers) removeContainers() {
	made := strings.Fields(c.docker("ps", "--all", "--filter", "label="+c.name, "--format", "{{.Names}}"))
	if len(made) == 0 {
		return
	}
	defer c.docker(append([]string{"rm", "--force"}, made...)...)
	if c.t.Failed() {
		for _, name := range made {
			c.t.Logf("the end of the log of %s:\n%s", name, c.docker("logs", "--tail", "30", name))
		}
	}
}

func (c *containers) log(id int) string { return c.docker("logs", c.container(id)) }

// partition drops every packet between these replicas and the others, and closes no connection.
func (c *containers) partition(side ...int) (heal func()) {
	routes := func(verb string) {
		c.onEach(func(id int) []string {
			args := []string{"exec", "--user", "0", c.container(id), "/blackhole", verb}
			for other, address := range c.addresses {
				if slices.Contains(side, other) != slices.Contains(side, id) {
					args = append(args, address)
				}
			}
			return args
		})
	}
	routes("add")
	return func() { routes("del") }
}
