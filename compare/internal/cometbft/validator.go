package cometbft

import (
	"bytes"
	"context"
	"errors"
	"os"
	"time"

	"github.com/cometbft/cometbft/abci/example/kvstore"
	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/node"
	"github.com/cometbft/cometbft/p2p"
	"github.com/cometbft/cometbft/privval"
	"github.com/cometbft/cometbft/proxy"
	"github.com/duobft/duobft/compare/internal/link"
)

func tuned(home string) *config.Config {
	c := config.DefaultConfig().SetRoot(home)
	c.RPC.ListenAddress = ""
	c.TxIndex.Indexer = "null"
	c.Storage.DiscardABCIResponses = true
	c.Consensus.TimeoutCommit, c.Consensus.SkipTimeoutCommit = 0, true
	c.Consensus.CreateEmptyBlocks = false
	c.Consensus.PeerGossipSleepDuration = 2 * time.Millisecond
	c.Mempool.Size, c.Mempool.CacheSize, c.Mempool.Recheck = 100_000, 200_000, false
	c.P2P.FlushThrottleTimeout = time.Millisecond
	c.P2P.SendRate, c.P2P.RecvRate, c.P2P.MaxPacketMsgPayloadSize = 1<<30, 1<<30, 64<<10
	c.P2P.PexReactor, c.P2P.AddrBookStrict, c.P2P.AllowDuplicateIP = false, false, true
	return c
}

// Serve runs a validator, with the arguments that Start gave it, until it fails.
func Serve(args []string) error {
	if len(args) != 4 {
		return errors.New("want a directory, a client address, a peer address and the peers")
	}
	c := tuned(args[0])
	c.P2P.ListenAddress, c.P2P.PersistentPeers = "tcp://"+args[2], args[3]
	key, err := p2p.LoadNodeKey(c.NodeKeyFile())
	if err != nil {
		return err
	}
	app := &answering{Application: kvstore.NewPersistentApplication(c.DBDir())}
	validator, err := node.NewNode(c, privval.LoadFilePV(c.PrivValidatorKeyFile(), c.PrivValidatorStateFile()), key,
		proxy.NewLocalClientCreator(app), node.DefaultGenesisDocProviderFunc(c), config.DefaultDBProvider,
		node.DefaultMetricsProvider(c.Instrumentation), log.NewFilter(log.NewTMLogger(log.NewSyncWriter(os.Stderr)), log.AllowError()))
	if err != nil {
		return err
	}
	if err := validator.Start(); err != nil {
		return err
	}
	return app.front.Serve(args[1], keyOf, func(tx []byte) error {
		return validator.Mempool().CheckTx(tx, nil, mempool.TxInfo{})
	})
}

func keyOf(tx []byte) string {
	key, _, _ := bytes.Cut(tx, []byte("="))
	return string(key)
}

// answering is the example store, which also answers a block's callers once it is committed.
type answering struct {
	*kvstore.Application
	front link.Front
	block [][]byte
}

func (a *answering) FinalizeBlock(ctx context.Context, request *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	a.block = request.Txs
	return a.Application.FinalizeBlock(ctx, request)
}

func (a *answering) Commit(ctx context.Context, request *abci.RequestCommit) (*abci.ResponseCommit, error) {
	response, err := a.Application.Commit(ctx, request)
	if err == nil {
		for _, tx := range a.block {
			a.front.Answer(keyOf(tx))
		}
	}
	return response, err
}
