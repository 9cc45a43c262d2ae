// Package setup makes the files of a new cluster, either empty or from a backup.
//
// There are two ways. With a dealer, one party makes every key: [Options.Plan] turns that party's choices
// into a plan for clusterdir.Init. Without a dealer, each party makes its own keys, [Assemble] writes the
// cluster file from their descriptions, and each party installs it with [Join]. Both ways take [Settings].
// [CheckBackup] and [LoadBackup] read the file that a restored cluster starts from. Start reading at Options.
package setup

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/host/clusterdir"
	"github.com/duobft/duobft/internal/ops/backup"
	"github.com/duobft/duobft/internal/ops/localhost"
	"github.com/duobft/duobft/internal/ops/usage"
)

// Defaults of [Options].
const (
	DefaultReplicas = 4
	DefaultBasePort = 7400
	DefaultClient   = "client"
)

const highestPort = 65535

// Options describe a cluster whose keys are all made in one place. A nil field takes its default.
type Options struct {
	Settings
	Replicas *int
	// BasePort is the port of replica 0 on 127.0.0.1. Hosts gives every replica's address instead.
	BasePort *int
	Hosts    *[]string
	// Clients are the names of the client keys.
	Clients     *[]string
	ViewTimeout time.Duration
	// Daemons gives each replica's USIG a directory of its own, for duobft-usig.
	Daemons bool
}

// Plan checks the options and completes them. If from is not nil, the cluster starts from that backup,
// which also gives the defaults. The caller must then set the plan's Fill, which can call [LoadBackup].
func (o Options) Plan(from *backup.Header) (plan clusterdir.Plan, err error) {
	n, clients := DefaultReplicas, []string{DefaultClient}
	if from != nil {
		n, clients = from.Config.N(), ClientNames(from)
		if i := slices.Index(clients, DefaultClient); i > 0 { // so that it keeps its directory
			clients = slices.Insert(slices.Delete(clients, i, i+1), 0, DefaultClient)
		}
	}
	if n = valueOr(o.Replicas, n); o.Hosts != nil {
		n = len(*o.Hosts)
	}
	clients = valueOr(o.Clients, clients)
	if plan, err = o.resolve(n, clients, from); err != nil {
		return plan, err
	}
	plan.Clients, plan.ViewTimeout, plan.Daemons = clients, o.ViewTimeout, o.Daemons
	if from != nil && len(plan.Clients) == 0 {
		return plan, usage.Errorf("--clients is empty: name at least one")
	}
	if o.ViewTimeout <= 0 {
		return plan, usage.Errorf("--view-timeout is %v: use a duration such as 1s", o.ViewTimeout)
	}
	plan.Addresses, plan.Metrics, err = o.addresses(n)
	return plan, err
}

// addresses returns where each of n replicas listens and, on one machine, where it serves metrics.
func (o Options) addresses(n int) (replicas, metrics []string, err error) {
	base, offset := valueOr(o.BasePort, DefaultBasePort), localhost.MetricsOffset(n)
	highestBase := highestPort + 1 - offset - n
	switch {
	case o.Hosts != nil && o.BasePort != nil:
		err = usage.Errorf("--hosts and --base-port both give the addresses: use one of them")
	case o.Hosts != nil && valueOr(o.Replicas, n) != n:
		err = usage.Errorf("--replicas is %d, but --hosts lists %d: list one address for each replica", *o.Replicas, n)
	case o.Hosts != nil:
		for _, address := range *o.Hosts {
			replicas = append(replicas, strings.TrimSpace(address))
		}
	case base < 1 || base > highestBase:
		err = usage.Errorf("--base-port is %d: with %d replicas, use 1 to %d", base, n, highestBase)
	default:
		for i := range n {
			replicas = append(replicas, fmt.Sprintf("127.0.0.1:%d", base+i))
			metrics = append(metrics, fmt.Sprintf("127.0.0.1:%d", base+offset+i))
		}
	}
	return replicas, metrics, err
}

func valueOr[T any](chosen *T, otherwise T) T {
	if chosen != nil {
		return *chosen
	}
	return otherwise
}
