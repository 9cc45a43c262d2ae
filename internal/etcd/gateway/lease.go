package gateway

import (
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"time"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/sync/errgroup"
)

const (
	// minTTL is the shortest lease, in seconds, that etcd grants with its default settings.
	minTTL = 2
	// maxRenewals is how many renewals of one stream are under way at once.
	maxRenewals = 256
)

// leaseService works only at the strongest level. A stamp identifies one grant or renewal. If one
// were undone, it could be given out again, and a timer that had seen it would fire too early.
type leaseService struct {
	pb.UnimplementedLeaseServer
	*Gateway
}

// onLease runs an operation that returns a lease, and updates the lease's timer.
func (g *Gateway) onLease(ctx context.Context, run runner, op kvop.Op) (kvop.Response, int64, error) {
	response, revision, err := run.one(ctx, op)
	if err == nil && len(response.Leases) != 1 {
		err = kvcall.ErrBadResult
	}
	if err == nil {
		g.timers.observe(response.Leases[0], time.Now())
	}
	return response, revision, err
}

func (s leaseService) LeaseGrant(ctx context.Context, r *pb.LeaseGrantRequest) (*pb.LeaseGrantResponse, error) {
	if r.TTL > kvop.MaxTTL {
		return nil, rpctypes.ErrGRPCLeaseTTLTooLarge
	}
	op := kvop.Op{Kind: kvop.Grant, Lease: r.ID, TTL: max(r.TTL, minTTL)}
	if op.Lease == 0 {
		op.Lease = 1 + rand.Int64N(math.MaxInt64)
	}
	_, revision, err := s.onLease(ctx, s.inLog, op)
	if err != nil {
		return nil, err
	}
	return &pb.LeaseGrantResponse{Header: s.header(revision), ID: op.Lease, TTL: op.TTL}, nil
}

func (s leaseService) LeaseRevoke(ctx context.Context, r *pb.LeaseRevokeRequest) (*pb.LeaseRevokeResponse, error) {
	_, revision, err := s.runFinal(ctx, kvop.Op{Kind: kvop.Revoke, Lease: r.ID})
	if err != nil {
		return nil, err
	}
	return &pb.LeaseRevokeResponse{Header: s.header(revision)}, nil
}

// LeaseKeepAlive renews many leases at once, because a client sends all its renewals on one stream.
// It answers in the order of the requests.
func (s leaseService) LeaseKeepAlive(stream pb.Lease_LeaseKeepAliveServer) error {
	group, ctx := errgroup.WithContext(stream.Context())
	group.SetLimit(maxRenewals)
	requests, ended := receive(ctx, stream.Recv)
	turn := make(chan struct{})
	close(turn)
	for {
		select {
		case r := <-requests:
			mine, next := turn, make(chan struct{})
			turn = next
			group.Go(func() error {
				defer close(next)
				response, err := s.renew(ctx, r.ID)
				if <-mine; err != nil {
					return err
				}
				return stream.Send(response)
			})
		case err := <-ended:
			if failed := group.Wait(); errors.Is(err, io.EOF) {
				return failed
			}
			return err
		case <-ctx.Done():
			return group.Wait()
		case <-s.runCtx.Done():
			_ = group.Wait() // the client renews again elsewhere
			return rpctypes.ErrGRPCStopped
		}
	}
}

func (g *Gateway) renew(ctx context.Context, id int64) (*pb.LeaseKeepAliveResponse, error) {
	defer g.timers.hold(id)()
	response, revision, err := g.onLease(ctx, g.inLog, kvop.Op{Kind: kvop.Renew, Lease: id})
	if errors.Is(err, kvop.ErrLeaseNotFound) {
		_, revision, err = g.runFinal(ctx, kvop.Op{Kind: kvop.Head})
		return &pb.LeaseKeepAliveResponse{Header: g.header(revision), ID: id}, err
	} else if err != nil {
		return nil, err
	}
	return &pb.LeaseKeepAliveResponse{Header: g.header(revision), ID: id, TTL: response.Leases[0].TTL}, nil
}

func (s leaseService) LeaseTimeToLive(ctx context.Context, r *pb.LeaseTimeToLiveRequest) (response *pb.LeaseTimeToLiveResponse, err error) {
	err = s.read(ctx, client.Strongest, func(run runner) (err error) {
		response, err = s.timeToLive(ctx, run, r)
		return err
	})
	return response, err
}

func (s leaseService) timeToLive(ctx context.Context, run runner, r *pb.LeaseTimeToLiveRequest) (*pb.LeaseTimeToLiveResponse, error) {
	response := &pb.LeaseTimeToLiveResponse{ID: r.ID}
	for op := (kvop.Op{Kind: kvop.Inspect, Lease: r.ID, CountOnly: !r.Keys}); ; {
		page, revision, err := s.onLease(ctx, run, op)
		if errors.Is(err, kvop.ErrLeaseNotFound) {
			_, revision, err = run.one(ctx, kvop.Op{Kind: kvop.Head})
			return &pb.LeaseTimeToLiveResponse{Header: s.header(revision), ID: r.ID, TTL: -1}, err
		} else if err != nil {
			return nil, err
		}
		for _, e := range page.Entries {
			response.Keys = append(response.Keys, []byte(e.Key))
		}
		if op.Key = page.Next; !page.More {
			response.Header, response.GrantedTTL = s.header(revision), page.Leases[0].TTL
			response.TTL = int64(s.timers.left(r.ID, time.Now()) / time.Second)
			return response, nil
		}
	}
}

func (s leaseService) LeaseLeases(ctx context.Context, _ *pb.LeaseLeasesRequest) (*pb.LeaseLeasesResponse, error) {
	response, listed := new(pb.LeaseLeasesResponse), map[int64]bool{}
	err := s.read(ctx, client.Strongest, func(run runner) error {
		_, revision, err := leasesAfter(ctx, run, 0, func(l kvop.Lease) {
			if !listed[l.ID] { // a lease that is renewed meanwhile comes twice
				listed[l.ID], response.Leases = true, append(response.Leases, &pb.LeaseStatus{ID: l.ID})
			}
		})
		response.Header = s.header(revision)
		return err
	})
	return response, err
}

// leasesAfter calls each for every lease with a later stamp. It returns the number of all leases,
// and the store's revision.
func leasesAfter(ctx context.Context, run runner, stamp int64, each func(kvop.Lease)) (count, revision int64, err error) {
	// Renewals could add pages for ever, so stop at twice the number that a full store needs.
	for pages := 1; ; pages++ {
		page, revision, err := run.one(ctx, kvop.Op{Kind: kvop.Leases, Stamp: stamp})
		for _, l := range page.Leases {
			each(l)
			stamp = l.Stamp
		}
		if err != nil || !page.More || pages == 2*kvop.MaxLeases/kvop.MaxPage {
			return page.Number, revision, err
		}
	}
}
