// Package kvcmd holds the commands of the key-value store: those that read and write keys, the etcd
// gateway, the benchmark and the demo. It has only flags and printing, and builds on package clustercmd,
// which has the commands that suit any application. Start reading at keys.go.
package kvcmd

import (
	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/ops/cli/clustercmd"
	"github.com/duobft/duobft/internal/ops/kvapp"
	"github.com/duobft/duobft/kv"
	"github.com/spf13/cobra"
)

// App describes the key-value store to the commands of package clustercmd.
var App = clustercmd.App{
	Execute:     kv.App,
	Application: kvapp.Application,
	UsageErrors: []error{kv.ErrEmptyKey, kv.ErrKeyTooLarge, kv.ErrValueTooLarge, client.ErrNotUpgraded},
	Describe:    describePut,
	Service:     etcdService,
}

// KeyCommands returns the commands that read and write keys.
func KeyCommands() []*cobra.Command {
	return []*cobra.Command{putCommand(), getCommand(), delCommand(), listCommand(), casCommand(), addCommand(), watchCommand()}
}
