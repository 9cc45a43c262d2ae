package gateway

import (
	"github.com/duobft/duobft/internal/kvstore/kvcall"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
)

// responseBuilder turns a command's responses into etcd's.
type responseBuilder struct {
	*Gateway
	// readOnly says that the call cannot write, and hybrid that it reads at that level.
	readOnly, hybrid bool

	revision int64
	rest     []kvop.Response

	// early holds the headers of the operations before the first write, which carry the previous
	// revision.
	early  []*pb.ResponseHeader
	wrote  bool
	ranges []pendingRange
}

// build returns the response to r, whose ranges readRanges has yet to fill in.
func (b *responseBuilder) build(r *pb.TxnRequest, result kvop.Result) (*pb.TxnResponse, error) {
	b.revision, b.rest = result.Revision, result.Responses
	response, err := b.txn(r, result.Succeeded)
	if err != nil {
		return nil, err
	}
	response.Header = b.header(result.Revision)
	return response, nil
}

func (b *responseBuilder) txn(r *pb.TxnRequest, succeeded bool) (*pb.TxnResponse, error) {
	branch := r.GetFailure()
	if succeeded {
		branch = r.GetSuccess()
	}
	response := &pb.TxnResponse{Header: &pb.ResponseHeader{}, Succeeded: succeeded, Responses: make([]*pb.ResponseOp, len(branch))}
	for i, request := range branch {
		if len(b.rest) == 0 {
			return nil, kvcall.ErrBadResult
		}
		from, to := b.rest[0], new(pb.ResponseOp)
		b.rest, response.Responses[i] = b.rest[1:], to
		switch r := request.Request.(type) {
		case *pb.RequestOp_RequestRange:
			read := &pb.RangeResponse{Header: b.headerAfter(false)}
			b.ranges = append(b.ranges, pendingRange{request: r.RequestRange, response: read, page: from})
			to.Response = &pb.ResponseOp_ResponseRange{ResponseRange: read}
		case *pb.RequestOp_RequestPut:
			put := &pb.PutResponse{Header: b.headerAfter(true)}
			if len(from.Entries) > 0 {
				put.PrevKv = keyValue(from.Entries[0])
			}
			to.Response = &pb.ResponseOp_ResponsePut{ResponsePut: put}
		case *pb.RequestOp_RequestDeleteRange:
			deleted := &pb.DeleteRangeResponse{Header: b.headerAfter(from.Number > 0), Deleted: from.Number, PrevKvs: keyValues(from.Entries)}
			to.Response = &pb.ResponseOp_ResponseDeleteRange{ResponseDeleteRange: deleted}
		case *pb.RequestOp_RequestTxn:
			nested, err := b.txn(r.RequestTxn, from.Number == 1)
			if err != nil {
				return nil, err
			}
			to.Response = &pb.ResponseOp_ResponseTxn{ResponseTxn: nested}
		}
	}
	return response, nil
}

// headerAfter returns the header for the next operation, given whether that operation wrote.
func (b *responseBuilder) headerAfter(wrote bool) *pb.ResponseHeader {
	if wrote && !b.wrote {
		b.wrote = true
		for _, h := range b.early {
			h.Revision--
		}
	}
	h := b.header(b.revision)
	if !b.wrote {
		b.early = append(b.early, h)
	}
	return h
}
