package etcd

import (
	"context"

	"github.com/duobft/duobft/internal/ops/bench"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
)

// Client is some connections to one server of etcd's API. The load's clients are shared out among them.
type Client struct{ conns []*grpc.ClientConn }

// Dial opens that many connections.
func Dial(address string, connections int) (*Client, error) {
	c := new(Client)
	for range connections {
		conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			c.Close()
			return nil, err
		}
		c.conns = append(c.conns, conn)
	}
	return c, nil
}

// Close drops the connections.
func (c *Client) Close() {
	for _, conn := range c.conns {
		_ = conn.Close()
	}
}

// KV is that service on the first connection.
func (c *Client) KV() etcdserverpb.KVClient { return etcdserverpb.NewKVClient(c.conns[0]) }

// Watcher is the Watch service on the first connection.
func (c *Client) Watcher() etcdserverpb.WatchClient { return etcdserverpb.NewWatchClient(c.conns[0]) }

func (c *Client) route(ctx context.Context, w bench.Write) (context.Context, etcdserverpb.KVClient) {
	if w.Hybrid { // only DuoBFT is asked for that
		ctx = metadata.AppendToOutgoingContext(ctx, "duobft-commit", "hybrid")
	}
	return ctx, etcdserverpb.NewKVClient(c.conns[w.Client%len(c.conns)])
}

// Put returns the revision of the write.
func (c *Client) Put(ctx context.Context, w bench.Write) (int64, error) {
	ctx, store := c.route(ctx, w)
	reply, err := store.Put(ctx, &etcdserverpb.PutRequest{Key: w.Key, Value: w.Value})
	return reply.GetHeader().GetRevision(), err
}

// Get is a linearizable read. It returns the revision of the key's last write.
func (c *Client) Get(ctx context.Context, w bench.Write) ([]byte, int64, error) {
	ctx, store := c.route(ctx, w)
	reply, err := store.Range(ctx, &etcdserverpb.RangeRequest{Key: w.Key})
	if len(reply.GetKvs()) == 0 {
		return nil, 0, err
	}
	return reply.Kvs[0].Value, reply.Kvs[0].ModRevision, nil
}
