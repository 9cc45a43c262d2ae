package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/test/proctest"
)

func TestAdministratorsSayWhoMayObserve(t *testing.T) {
	c, temp := proctest.Start(t, 1), t.TempDir()
	auditor, admin, file := filepath.Join(temp, "auditor"), clusterdir.AdminDir(c.Dir), filepath.Join(temp, "backup")
	change := func(args ...string) proctest.Result {
		return proctest.Run(t, append(args, "--dir", c.ClientDir(), "--admin", admin, "--timeout", "45s")...)
	}
	proctest.Run(t, "keygen", "client", "--dir", auditor, "--name", "auditor").OK(t)
	says(t, change("client", "add", auditor, "--observer"), "allow client auditor to run observers")
	change("client", "allow-observer", "client").Exits(t, 2, "change nothing")
	says(t, change("client", "forbid-observer", "client"), "forbid client client to run observers")
	listed := proctest.Run(t, "client", "list", "--dir", c.ClientDir()).OK(t)
	if strings.Count(listed, "may observe") != 1 || !strings.Contains(listed, "may observe\nclient ") {
		t.Errorf("the list is:\n%s", listed)
	}

	change("backup", "save", file).OK(t)
	says(t, proctest.Run(t, "backup", "restore", file, "--dir", filepath.Join(temp, "restored")), "may run observers: auditor.")
	assemble := []string{"assemble", c.ReplicaDir(0), c.ClientDir(), auditor, admin, "--threshold", "1", "--out", filepath.Join(temp, "cluster.toml"), "--observers"}
	proctest.Run(t, append(assemble, "nobody")...).Exits(t, 2, "not among the clients")
	if r := proctest.Run(t, append(assemble, "client,auditor")...); !strings.Contains(r.OK(t)+r.Stderr, "may run observers: auditor, client.") {
		t.Errorf("assemble said %+v", r)
	}
}
