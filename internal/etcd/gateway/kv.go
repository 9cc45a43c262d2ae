package gateway

import (
	"context"

	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

type kvService struct {
	pb.UnimplementedKVServer
	*Gateway
}

func (s kvService) Range(ctx context.Context, r *pb.RangeRequest) (*pb.RangeResponse, error) {
	response, err := s.asTxn(ctx, &pb.RequestOp{Request: &pb.RequestOp_RequestRange{RequestRange: r}})
	return response.GetResponseRange(), err
}

func (s kvService) Put(ctx context.Context, r *pb.PutRequest) (*pb.PutResponse, error) {
	if !batchable(r) {
		response, err := s.asTxn(ctx, &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: r}})
		return response.GetResponsePut(), err
	}
	level, err := s.level(ctx)
	if err != nil {
		return nil, err
	}
	revision, err := s.put(ctx, level, kvop.Op{Kind: kvop.PutApart, Key: string(r.Key), Value: r.Value})
	if err != nil {
		return nil, err
	}
	return &pb.PutResponse{Header: s.header(revision)}, nil
}

func (s kvService) DeleteRange(ctx context.Context, r *pb.DeleteRangeRequest) (*pb.DeleteRangeResponse, error) {
	response, err := s.asTxn(ctx, &pb.RequestOp{Request: &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: r}})
	return response.GetResponseDeleteRange(), err
}

func (s kvService) Compact(ctx context.Context, r *pb.CompactionRequest) (*pb.CompactionResponse, error) {
	level, err := s.level(ctx)
	if err != nil {
		return nil, err
	}
	_, revision, err := s.at(level).one(ctx, kvop.Op{Kind: kvop.Compact, Revision: r.Revision})
	if err != nil {
		return nil, err
	}
	return &pb.CompactionResponse{Header: s.header(revision)}, nil
}

// asTxn runs a single request as a transaction.
func (s kvService) asTxn(ctx context.Context, r *pb.RequestOp) (*pb.ResponseOp, error) {
	response, err := s.Txn(ctx, &pb.TxnRequest{Success: []*pb.RequestOp{r}})
	if err != nil {
		return nil, err
	}
	if len(response.Responses) != 1 {
		return nil, kvcall.ErrBadResult
	}
	return response.Responses[0], nil
}

// span converts etcd's form of a range to the application's. In etcd, an empty end means a single
// key, and a zero byte means no end.
func span(key, end []byte) (from, to string) {
	switch string(end) {
	case "":
		return string(key), string(key) + "\x00"
	case "\x00":
		return string(key), ""
	}
	return string(key), string(end)
}

func keyValue(e kvop.Entry) *mvccpb.KeyValue {
	return &mvccpb.KeyValue{
		Key: []byte(e.Key), Value: e.Value, Lease: e.Lease,
		CreateRevision: e.CreateRevision, ModRevision: e.ModRevision, Version: e.Version,
	}
}

func keyValues(entries []kvop.Entry) []*mvccpb.KeyValue {
	all := make([]*mvccpb.KeyValue, len(entries))
	for i, e := range entries {
		all[i] = keyValue(e)
	}
	return all
}

func writeOp(r *pb.PutRequest) (kvop.Op, error) {
	switch {
	case len(r.GetKey()) == 0:
		return kvop.Op{}, rpctypes.ErrGRPCEmptyKey
	case r.IgnoreValue && len(r.Value) > 0:
		return kvop.Op{}, rpctypes.ErrGRPCValueProvided
	case r.IgnoreLease && r.Lease != 0:
		return kvop.Op{}, rpctypes.ErrGRPCLeaseProvided
	}
	return kvop.Op{
		Kind: kvop.Write, Key: string(r.Key), Value: r.Value, Lease: r.Lease,
		Previous: r.PrevKv, KeepValue: r.IgnoreValue, KeepLease: r.IgnoreLease,
	}, nil
}

func removeOp(r *pb.DeleteRangeRequest) (kvop.Op, error) {
	if len(r.GetKey()) == 0 {
		return kvop.Op{}, rpctypes.ErrGRPCEmptyKey
	}
	op := kvop.Op{Kind: kvop.Remove, Previous: r.PrevKv}
	op.Key, op.End = span(r.Key, r.RangeEnd)
	return op, nil
}
