//go:build members || released

package members

import (
	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/test/proctest"
)

const usigProgram = "duobft-usig"

func init() { programs = append(programs, usigProgram) }

func (r *rig) daemon(build string, args ...string) *proctest.Process {
	r.t.Helper()
	p := proctest.Command{Program: usigProgram, Build: build, Args: args}.Start(r.t)
	p.WaitFor(r.t, proctest.Ready)
	return p
}

// daemonOf starts the daemon that `duobft init` made for a replica.
func (r *rig) daemonOf(id int, build string) *proctest.Process {
	r.t.Helper()
	return r.daemon(build, "serve", "--dir", clusterdir.DaemonDir(r.dir, id), "--listen", clusterdir.DaemonAddress(r.dir, id))
}
