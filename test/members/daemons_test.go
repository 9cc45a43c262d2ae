//go:build members

package members

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/lab/sgxtest"
	"github.com/duobft/duobft/test/proctest"
)

func (r *rig) usigFlags(id int) []string {
	return strings.Fields(r.run("describe", "--dir", r.replicaDir(id), "--usig-flags").OK(r.t))
}

func TestKillingEitherProcessLosesNothing(t *testing.T) {
	r := dealt(t, "--usig", "daemon")
	serve := func(id int) *proctest.Process { return r.daemonOf(id, current) }
	daemons := []*proctest.Process{serve(0), serve(1), serve(2), serve(3)}
	r.start(0, 1, 2, 3)
	l := r.load()
	for id := range daemons {
		daemons[id].Kill()
		l.progress()
		daemons[id] = serve(id)
		r.expect(1, 0, 1, 2, 3)
		// The view change that may follow needs a report from the replica whose daemon was just killed.
		next := (id + 1) % 4
		r.kill(next)
		l.progress()
		r.start(next)
		r.expect(1, 0, 1, 2, 3)
	}

	// A newcomer's daemon is made before it knows the cluster.
	dir, socket := r.replicaDir(4), "unix:"+r.path("4.sock")
	r.run("keygen", "replica", "--dir", dir, "--id", "4", "--address", r.addresses[4], "--usig", socket).Exits(t, 0, "duobft-usig init")
	r.run("describe", "--dir", dir).Exits(t, 1, "start duobft-usig")
	proctest.Command{Program: usigProgram, Args: append([]string{"init", "--dir", r.path("usig-4")}, r.usigFlags(4)...)}.Run(t).OK(t)
	r.daemon(current, "serve", "--dir", r.path("usig-4"), "--listen", socket)
	description := r.save("4.toml", "describe", "--dir", dir)
	r.run("join", "--dir", dir, r.path("client")).OK(t)
	r.start(4)
	r.change("member", "replace", "0", description).OK(t)
	r.expect(1, 1, 2, 3, 4)
	l.finish()
	for _, s := range r.status().Replicas {
		if len(s.BrokenUSIGs) > 0 {
			t.Errorf("replica %d accuses %v", s.ID, s.BrokenUSIGs)
		}
	}
}

func TestEnclavesAreAdmittedReadmittedAndRecovered(t *testing.T) {
	r := dealt(t)
	r.start(0, 1, 2, 3)
	l := r.load()

	authority, good, bad := sgxtest.NewAuthority(time.Now()), [32]byte{1}, [32]byte{2}
	check(t, os.WriteFile(r.path("root.pem"), authority.RootPEM(), 0o600))
	check(t, os.WriteFile(r.path("collateral.json"), authority.Collateral(), 0o600))
	enclaves := make([]*proctest.Process, 4)
	boot := func(id int, measurement [32]byte) {
		if enclaves[id] != nil {
			enclaves[id].Kill()
		}
		files := t.TempDir()
		stop, err := authority.StandIn(files, measurement)
		check(t, err)
		defer stop()
		enclaves[id] = r.daemon(current, append([]string{"enclave", "--listen", r.addresses[4+id], "--attestation-dir", files}, r.usigFlags(id)...)...)
	}
	require := []string{"attestation", "require", "--measurement", hex.EncodeToString(good[:]), "--root", r.path("root.pem"), "--interval", "1s"}
	for id := range enclaves {
		boot(id, good)
		path := filepath.Join(r.replicaDir(id), clusterdir.ReplicaFile)
		text, err := os.ReadFile(path)
		check(t, err)
		check(t, clusterdir.ReplaceFile(path, fmt.Appendf(text, "usig = %q\ncollateral = \"../collateral.json\"\n", r.addresses[4+id])))
		require = append(require, r.replicaDir(id))
	}
	r.change(slices.Clone(require[:len(require)-1])...).Exits(t, 2, "no quote for the USIG of replica 3")
	boot(3, bad)
	r.change(require...).Exits(t, 2, "the quote for the USIG of replica 3 is refused")
	boot(3, good)
	r.change(require...).OK(t)
	r.expect(1, 0, 1, 2, 3)
	l.progress()

	boot(0, bad)
	r.replicas[0].WaitFor(t, "cannot be admitted")
	l.progress()
	if status := r.status(); status.Configuration != 1 || !status.Replicas[0].USIGLost {
		t.Fatalf("with an enclave of the wrong measurement: %+v", status)
	}
	boot(0, good)
	proctest.Eventually(t, "the enclave to be readmitted", func() bool { return r.status().Configuration == 2 })
	r.expect(1, 0, 1, 2, 3)
	l.progress()

	for _, enclave := range enclaves {
		enclave.Kill()
	}
	// A primary that has yet to learn of its loss would put another's readmission in a block.
	// That can undo the order, and a second is then needed: see docs/members.md.
	primary := -1
	for id, replica := range r.status().Replicas {
		if replica.Primary {
			primary = id
		}
	}
	boot(primary, good)
	proctest.Eventually(t, "the primary to see its USIG lost", func() bool { return r.status().Replicas[primary].USIGLost })
	for id := range enclaves {
		if id != primary {
			boot(id, good)
		}
	}
	r.run("put", "stuck", "yes", "--timeout", "2s").Exits(t, 3)
	order := r.path("order")
	r.run("recover", r.replicaDir(0), r.replicaDir(1), r.replicaDir(2), r.replicaDir(3), "--out", order).OK(t)
	r.run("change", "sign", order, "--admin", r.path("admin")).OK(t)
	if said := r.ask("change", "apply", order).OK(t); strings.Count(said, "took the order") < 3 {
		t.Errorf("the administrator was told:\n%s", said)
	}
	r.expect(1, 0, 1, 2, 3)
	l.finish()
}
