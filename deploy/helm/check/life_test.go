package check

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// TestLifeOfACluster follows docs/deployment.md with the chart's own command lines.
func TestLifeOfACluster(t *testing.T) {
	o := install(t, withGateway+"ids: [0, 1, 2, 3, 7]")
	bin, configMap := t.TempDir(), t.TempDir()
	ok(t, "go", "build", "-C", "../../..", "-buildvcs=false", "-ldflags=-w", "-o", bin, "./cmd/duobft", "./cmd/duobft-usig", "./deploy/docker/duobft-setup")
	t.Setenv("PATH", bin)
	t.Chdir(t.TempDir())
	duobft := func(line string) string {
		t.Helper()
		return ok(t, append([]string{"duobft"}, strings.Fields(line)...)...)
	}
	save := func(file, text string) { must(t, os.WriteFile(file, []byte(text), 0o600)) }
	publish := func(file, dir string) { must(t, os.Link(file, filepath.Join(dir, filepath.Base(file)))) }
	const asAdmin = " --dir client --admin admin --timeout 90s"

	t.Log("the pods describe themselves, and wait for the cluster file")
	var pods []*pod
	var described []string
	for i := range 5 {
		pods = append(pods, newPod(t, fmt.Sprint("store-", i), o.replicas.Spec.Template.Spec, configMap))
	}
	for i, p := range pods[:4] {
		p.makeKeys()
		ok(t, p.command("usig-key")...)
		log := p.start("join")
		eventually(t, "a description", func() bool { return strings.Contains(log(), "Waiting") })
		described = append(described, log())
		save(fmt.Sprint(i, ".toml"), log())
		p.remove()
	}
	save("admin.toml", duobft("keygen admin --dir admin --name admin"))
	save("client.toml", duobft("keygen client --dir client --name client"))
	duobft("assemble 0.toml 1.toml 2.toml 3.toml admin.toml client.toml --threshold 1 --faults 1")
	duobft("join --dir admin cluster.toml")
	duobft("join --dir client cluster.toml")
	publish("cluster.toml", configMap)
	for i, p := range pods[:4] {
		equal(t, "keys kept over a restart", kept(described[i], p.boot()), []bool{true, true})
	}
	duobft("put greeting hello --dir client --timeout 90s")

	t.Log("a pod that lost its USIG's claim has a new USIG key")
	pods[1].await("/readyz")
	pods[1].remove("usig")
	description := pods[1].boot()
	equal(t, "keys kept without the USIG's claim", kept(described[1], description), []bool{true, false})
	save("1.toml", description)
	duobft("member rotate 1.toml" + asAdmin)
	pods[1].await("/readyz")

	t.Log("a pod that lost its replica's claim is a stranger until it is admitted")
	pods[2].remove("replica")
	pods[2].makeKeys()
	refused(t, pods[2].command("usig-key"), "delete this pod and its usig claim")
	pods[2].remove("usig")
	description = pods[2].boot()
	equal(t, "keys kept without either claim", kept(described[2], description), []bool{false, false})
	equal(t, "a stranger is ready", pods[2].answers("/readyz"), false)
	save("2.toml", description)
	duobft("member replace 2 2.toml" + asAdmin)
	pods[2].await("/readyz")

	t.Log("a new pod starts from the history, and is added")
	updates, err := filepath.Glob("client/history/*")
	must(t, err)
	equal(t, "updates", len(updates), 2)
	for _, update := range updates {
		publish(update, configMap)
	}
	save("7.toml", pods[4].boot())
	duobft("member add 7.toml" + asAdmin)
	pods[4].await("/readyz")
	equal(t, "the fifth pod has id 7", regexp.MustCompile(`"id": ?7\b`).MatchString(duobft("member list --json --dir client")), true)

	t.Log("the gateway starts from its Secrets")
	gateway := newPod(t, "gateway", o.gateway.Spec.Template.Spec, configMap)
	publish("client/client.key", gateway.volume("client"))
	writeCertificates(t, gateway.volume("tls"))
	ok(t, gateway.command("join")...)
	gateway.start("gateway")
	gateway.await("/readyz")
	equal(t, "the value", duobft("get greeting --timeout 90s --dir "+filepath.Join(gateway.volume("data"), "own")), "hello")

	t.Log("keys that have outlived their state get no new one")
	p := pods[3]
	p.await("/readyz")
	p.remove()
	must(t, os.RemoveAll(filepath.Join(p.volume("replica"), "own", "data")))
	must(t, os.Remove(filepath.Join(p.volume("usig"), "own", "usig.state")))
	p.makeKeys()
	ok(t, p.command("usig-key")...)
	ok(t, p.command("join")...)
	refused(t, p.command("usig"), "usig.state is missing")
	refused(t, p.command("replica"), "the store is missing")
}

// kept says whether two descriptions have the same identity key, and the same USIG key.
func kept(before, after string) (same []bool) {
	for _, line := range regexp.MustCompile(`(identity|usig)_key = .*`).FindAllString(before, -1) {
		same = append(same, strings.Contains(after, line))
	}
	return same
}

func refused(t *testing.T, args []string, want string) {
	t.Helper()
	if _, err := run(args...); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("%q: got %v, want %q", args, err, want)
	}
}

func writeCertificates(t *testing.T, dir string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	for file, block := range map[string]*pem.Block{
		"tls.key": {Type: "PRIVATE KEY", Bytes: key}, "tls.crt": {Type: "CERTIFICATE", Bytes: certificate}, "ca.crt": {Type: "CERTIFICATE", Bytes: certificate},
	} {
		must(t, os.WriteFile(filepath.Join(dir, file), pem.EncodeToMemory(block), 0o600))
	}
}
