//go:build etcd

package conformance

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestEtcdctl(t *testing.T) {
	ctx, g := patient(t), startKind(t, "replica")
	expect := func(line, input, want string, ok bool) string {
		t.Helper()
		cmd := exec.CommandContext(ctx, "etcdctl", append([]string{"--endpoints", g.address, "--dial-timeout=60s", "--command-timeout=60s"}, strings.Fields(line)...)...)
		cmd.Env, cmd.Stdin = []string{"ETCDCTL_API=3", "PATH=" + os.Getenv("PATH")}, strings.NewReader(input)
		output, err := cmd.CombinedOutput()
		if (err == nil) != ok || !strings.Contains(string(output), want) {
			t.Fatalf("etcdctl %s: %v, with output %q; want %q", line, err, output, want)
		}
		return string(output)
	}
	run := func(line, want string) string { t.Helper(); return expect(line, "", want, true) }
	run("put a/1 one", "OK")
	run("put a/2 two", "OK")
	run("put a/1 uno --prev-kv", "a/1\none\n")
	run("get a/ --prefix --order=DESCEND", "a/2\ntwo\na/1\nuno\n")
	run("get a/1 --rev 2", "a/1\none\n")
	expect("txn", "value(\"a/1\") = \"uno\"\n\nput b yes\n\nput b no\n\n", "SUCCESS", true)
	run("del a/ --prefix", "2\n")
	id := strings.Fields(run("lease grant 600", "granted with TTL(600s)"))[1]
	run("put leased v --lease "+id, "OK")
	run("lease timetolive --keys "+id, "attached keys([leased])")
	run("lease keep-alive --once "+id, "keepalived with TTL(600)")
	run("lease list", id)
	run("lease revoke "+id, "revoked")
	run("get --from-key a -w fields", `"Count" : 1`)
	run("lock mutex echo inside", "inside")
	run("endpoint health", "is healthy")
	run("endpoint health --cluster", "http://"+g.address+" is healthy")
	run("endpoint status", "true")
	run("member list", "duobft-gateway")
	run("alarm list", "")
	// A command that fails ends the watch at its first event.
	expect("watch a/1 --rev 4 --prev-kv -- false", "", "PUT\na/1\none\na/1\nuno\n", false)
	run("compact 4", "compacted revision 4")
	expect("get a/1 --rev 2", "", "required revision has been compacted", false)
	expect("watch a/1 --rev 2", "", "required revision has been compacted", false)
	expect("user list", "", "Unimplemented", false)
	expect("defrag", "", "Unimplemented", false)
}
