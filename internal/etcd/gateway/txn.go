package gateway

import (
	"context"
	"slices"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

func (s kvService) Txn(ctx context.Context, r *pb.TxnRequest) (*pb.TxnResponse, error) {
	level, err := s.level(ctx)
	if err != nil {
		return nil, err
	}
	txn, err := new(translator).txn(r, kvop.MaxOps)
	if err != nil {
		return nil, err
	}
	if _, err := writesOfEither(&txn); err != nil {
		return nil, err
	}
	if proto.Size(r) > maxRequest {
		return nil, rpctypes.ErrGRPCRequestTooLarge
	}
	if txn.ReadOnly() {
		return s.readTxn(ctx, level, r, txn)
	}
	result, err := s.at(level)(ctx, txn)
	if err != nil {
		return nil, err
	}
	b := responseBuilder{Gateway: s.Gateway}
	response, err := b.build(r, result)
	if err != nil {
		return nil, err
	}
	if b.hasLongRange() {
		err = s.read(ctx, level, func(run runner) error { return b.readRanges(ctx, run) })
	} else {
		err = b.readRanges(ctx, nil)
	}
	if err != nil && b.wrote {
		// A code such as Unavailable would invite the client to run the transaction again.
		return nil, status.Errorf(codes.Unknown, "duobft: the transaction took effect at revision %d, but not all of its ranges could be read: %v", result.Revision, err)
	} else if err != nil {
		return nil, err
	}
	return response, nil
}

// readTxn answers a request that cannot write. txn is its translation.
func (s kvService) readTxn(ctx context.Context, level client.Level, r *pb.TxnRequest, txn kvop.Txn) (response *pb.TxnResponse, err error) {
	if serializable(r) && s.options.Node != nil {
		level = client.Stale
	}
	b := responseBuilder{Gateway: s.Gateway, readOnly: true, hybrid: level == client.Hybrid}
	b.skipKnownCounts(txn.Then)
	err = s.read(ctx, level, func(run runner) error {
		result, err := run(ctx, txn)
		if err != nil {
			return err
		}
		if response, err = b.build(r, result); err != nil {
			return err
		}
		return b.readRanges(ctx, run)
	})
	if err != nil {
		return nil, err
	}
	return response, nil
}

// serializable reports whether r has operations, and all are ranges that allow a stale answer.
func serializable(r *pb.TxnRequest) bool {
	strict := func(op *pb.RequestOp) bool { return !op.GetRequestRange().GetSerializable() }
	return len(r.Success)+len(r.Failure) > 0 && !slices.ContainsFunc(r.Success, strict) && !slices.ContainsFunc(r.Failure, strict)
}

// translator checks a transaction as etcd does, and converts it to the application's form.
type translator struct{ parts int }

// txn converts a transaction whose lists may each hold at most room elements. As in etcd, the
// length of its longest list is subtracted from the room of nested transactions.
func (t *translator) txn(r *pb.TxnRequest, room int) (txn kvop.Txn, err error) {
	room -= max(len(r.GetCompare()), len(r.GetSuccess()), len(r.GetFailure()))
	if t.parts += len(r.GetCompare()) + len(r.GetSuccess()) + len(r.GetFailure()); room < 0 || t.parts > kvop.MaxParts {
		return txn, rpctypes.ErrGRPCTooManyOps
	}
	txn.If = make([]kvop.Compare, len(r.GetCompare()))
	for i, c := range r.GetCompare() {
		if txn.If[i], err = condition(c); err != nil {
			return txn, err
		}
	}
	if txn.Then, err = t.ops(r.GetSuccess(), room); err != nil {
		return txn, err
	}
	txn.Else, err = t.ops(r.GetFailure(), room)
	return txn, err
}

func (t *translator) ops(requests []*pb.RequestOp, room int) (ops []kvop.Op, err error) {
	ops = make([]kvop.Op, len(requests))
	for i, request := range requests {
		switch r := request.GetRequest().(type) {
		case *pb.RequestOp_RequestRange:
			ops[i], err = readOp(r.RequestRange)
		case *pb.RequestOp_RequestPut:
			ops[i], err = writeOp(r.RequestPut)
		case *pb.RequestOp_RequestDeleteRange:
			ops[i], err = removeOp(r.RequestDeleteRange)
		case *pb.RequestOp_RequestTxn:
			ops[i] = kvop.Op{Kind: kvop.Nested, Txn: new(kvop.Txn)}
			*ops[i].Txn, err = t.txn(r.RequestTxn, room)
		default:
			err = rpctypes.ErrGRPCKeyNotFound // as etcd answers an empty operation
		}
		if err != nil {
			return nil, err
		}
	}
	return ops, nil
}

var relations = map[pb.Compare_CompareResult]kvop.Relation{
	pb.Compare_EQUAL: kvop.Equal, pb.Compare_NOT_EQUAL: kvop.NotEqual, pb.Compare_LESS: kvop.Less, pb.Compare_GREATER: kvop.Greater,
}

func condition(r *pb.Compare) (kvop.Compare, error) {
	if len(r.GetKey()) == 0 {
		return kvop.Compare{}, rpctypes.ErrGRPCEmptyKey
	}
	c := kvop.Compare{Key: string(r.Key), Ranged: len(r.RangeEnd) > 0, Relation: relations[r.Result]}
	if c.Ranged {
		_, c.End = span(r.Key, r.RangeEnd)
	}
	switch r.Target {
	case pb.Compare_VALUE:
		c.Target, c.Value = kvop.Value, r.GetValue()
	case pb.Compare_VERSION:
		c.Target, c.Number = kvop.Version, r.GetVersion()
	case pb.Compare_CREATE:
		c.Target, c.Number = kvop.CreateRevision, r.GetCreateRevision()
	case pb.Compare_MOD:
		c.Target, c.Number = kvop.ModRevision, r.GetModRevision()
	case pb.Compare_LEASE:
		c.Target, c.Number = kvop.LeaseID, r.GetLease()
	}
	if c.Target == 0 || c.Relation == 0 {
		return c, status.Error(codes.InvalidArgument, "duobft: a comparison has an unknown target or result")
	}
	return c, nil
}

// writesOfEither returns the puts and deletes of both branches. It fails if one path through the
// transaction puts a key twice, or both puts and deletes it.
func writesOfEither(t *kvop.Txn) (all []*kvop.Op, err error) {
	for _, branch := range [][]kvop.Op{t.Then, t.Else} {
		start := len(all)
		for i := range branch {
			var added []*kvop.Op
			switch op := &branch[i]; op.Kind {
			case kvop.Write, kvop.Remove:
				added = []*kvop.Op{op}
			case kvop.Nested:
				if added, err = writesOfEither(op.Txn); err != nil {
					return nil, err
				}
			}
			for _, a := range added {
				for _, b := range all[start:] {
					if covers(a, b) || covers(b, a) {
						return nil, rpctypes.ErrGRPCDuplicateKey
					}
				}
			}
			all = append(all, added...)
		}
	}
	return all, nil
}

// covers reports whether b is a put of a key that a also writes. Like etcd, it ignores a delete
// with no end.
func covers(a, b *kvop.Op) bool {
	return b.Kind == kvop.Write && (a.Kind == kvop.Write && a.Key == b.Key || a.Kind == kvop.Remove && a.Key <= b.Key && b.Key < a.End)
}
