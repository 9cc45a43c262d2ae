package clusterdir

import (
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/duobft/duobft/internal/protocol/cluster"
)

const (
	defaultViewTimeout = time.Second
	minViewTimeout     = 10 * time.Millisecond
	maxViewTimeout     = time.Hour

	unixPrefix = "unix:"
)

type replicaFile struct {
	Format      int     `toml:"format"`
	ID          *int    `toml:"id"`
	Listen      *string `toml:"listen"`
	Metrics     string  `toml:"metrics"`
	ViewTimeout *string `toml:"view_timeout"`
	Address     string  `toml:"address"`
	USIG        any     `toml:"usig"`
	Collateral  string  `toml:"collateral"`
}

// readSettings fills in what replica.toml says. It needs Dir.
func (r *Replica) readSettings() error {
	path := filepath.Join(r.Dir, ReplicaFile)
	var file replicaFile
	if err := readTOMLUpTo(rulesFormat, path, &file); err != nil {
		return err
	}
	if file.ID == nil || *file.ID < 0 || *file.ID > cluster.MaxID {
		return locate(path, cluster.Blame("id", "", "id is missing or out of range: give this replica's id, 0 to %d", cluster.MaxID))
	}
	r.ID, r.address, r.ViewTimeout = *file.ID, file.Address, defaultViewTimeout
	if r.address != "" && !hasPort(r.address) {
		return locate(path, cluster.Blame("address", "", "address is %q: write host:port", r.address))
	}
	if file.Collateral != "" {
		r.Collateral = r.resolve(file.Collateral)
	}
	addresses, isList := file.USIG.([]any)
	if !isList && file.USIG != nil {
		addresses = []any{file.USIG}
	}
	for _, entry := range addresses {
		address, _ := entry.(string)
		if err := checkUSIGAddress(address); err != nil {
			return locate(path, err)
		}
		if socket, unix := strings.CutPrefix(address, unixPrefix); unix {
			address = unixPrefix + r.resolve(socket)
		}
		r.USIGAddresses = append(r.USIGAddresses, address)
	}
	if file.Listen != nil {
		if !hasPort(*file.Listen) {
			return locate(path, cluster.Blame("listen", "", `listen is %q: write host:port, or ":7400" for every interface`, *file.Listen))
		}
		r.Listen = *file.Listen
	}
	if r.Metrics = file.Metrics; r.Metrics != "" && !hasPort(r.Metrics) {
		return locate(path, cluster.Blame("metrics", "", `metrics is %q: write host:port, or ":7500" for every interface`, r.Metrics))
	}
	if file.ViewTimeout != nil {
		var err error
		if r.ViewTimeout, err = time.ParseDuration(*file.ViewTimeout); err != nil {
			return locate(path, cluster.Blame("view_timeout", "", `view_timeout is %q: write a duration such as "1s" or "500ms"`, *file.ViewTimeout))
		}
		if err := checkViewTimeout(r.ViewTimeout); err != nil {
			return locate(path, err)
		}
	}
	return nil
}

// resolve makes a path in replica.toml relative to the directory.
func (r *Replica) resolve(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(r.Dir, path)
}

func hasPort(address string) bool {
	_, portText, _ := net.SplitHostPort(address) // an error leaves no port
	port, err := strconv.ParseUint(portText, 10, 16)
	return err == nil && port != 0
}

func checkUSIGAddress(address string) error {
	if socket, unix := strings.CutPrefix(address, unixPrefix); unix && socket != "" || !unix && hasPort(address) {
		return nil
	}
	return cluster.Blame("usig", address, `usig is %q: write "unix:PATH" or "HOST:PORT"`, address)
}

func checkViewTimeout(timeout time.Duration) error {
	if timeout < minViewTimeout || timeout > maxViewTimeout {
		return cluster.Blame("view_timeout", "", "view_timeout is %v: use %v to %v (the default is %v)", timeout, minViewTimeout, maxViewTimeout, defaultViewTimeout)
	}
	return nil
}

// defaultListen keeps a loopback address private. Any other address may belong to a network router
// or a load balancer, so the replica listens on its port on every interface.
func defaultListen(address string) string {
	host, port, _ := net.SplitHostPort(address) // validated with the cluster file
	if strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback() {
		return address
	}
	return ":" + port
}

const replicaText = `# Settings of this replica alone. All but usig and collateral need a restart.
format = %d

# What the cluster knows this replica by.
id = %d

# Where to listen. By default: its address if that is loopback, and otherwise
# that port on every interface.
# listen = %q

# Where to serve /metrics, /healthz and /readyz, to anyone and without TLS.
# By default: nowhere.
%s

# How long a command may wait to become final before the primary is blamed.
view_timeout = %q

# Where duobft-usig listens, if the USIG is not in this process: "unix:PATH",
# "HOST:PORT", or a list of them with the newest last.
%s
# The file of collateral that goes with an enclave's quote.
# collateral = "collateral.json"
`

const addressText = `
# Where the others reach it, as its description tells them.
address = %q
`

func (p ReplicaPlan) encode(fileFormat int) []byte {
	usig := `# usig = "unix:usig.sock"`
	if p.USIG != "" {
		usig = fmt.Sprintf("usig = %q", p.USIG)
	}
	metrics := `# metrics = "127.0.0.1:7500"`
	if p.Metrics != "" {
		metrics = fmt.Sprintf("metrics = %q", p.Metrics)
	}
	return fmt.Appendf(nil, replicaText, fileFormat, p.ID, defaultListen(p.Address), metrics, p.ViewTimeout, usig)
}
