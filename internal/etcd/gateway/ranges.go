package gateway

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/duobft/duobft/internal/kvstore/kvop"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	// maxAnswer limits the bytes of entries in one answer. maxLongReads limits how many calls read
	// further pages at once.
	maxAnswer    = 128 << 20
	maxLongReads = 4
	// entryMemory is about what an entry takes besides its key and value.
	entryMemory = 200
)

var errAnswerTooLarge = status.Errorf(codes.FailedPrecondition,
	"duobft: the answer would hold more than %d MiB; read it in parts, with a limit", maxAnswer>>20)

func memoryOf(e kvop.Entry) int { return entryMemory + len(e.Key) + len(e.Value) }

var orders = map[pb.RangeRequest_SortTarget]func(a, b kvop.Entry) int{
	pb.RangeRequest_KEY:     func(a, b kvop.Entry) int { return strings.Compare(a.Key, b.Key) },
	pb.RangeRequest_VERSION: func(a, b kvop.Entry) int { return cmp.Compare(a.Version, b.Version) },
	pb.RangeRequest_CREATE:  func(a, b kvop.Entry) int { return cmp.Compare(a.CreateRevision, b.CreateRevision) },
	pb.RangeRequest_MOD:     func(a, b kvop.Entry) int { return cmp.Compare(a.ModRevision, b.ModRevision) },
	pb.RangeRequest_VALUE:   func(a, b kvop.Entry) int { return bytes.Compare(a.Value, b.Value) },
}

func readOp(r *pb.RangeRequest) (kvop.Op, error) {
	if len(r.GetKey()) == 0 {
		return kvop.Op{}, rpctypes.ErrGRPCEmptyKey
	}
	if orders[r.SortTarget] == nil || r.SortOrder < pb.RangeRequest_NONE || r.SortOrder > pb.RangeRequest_DESCEND {
		return kvop.Op{}, rpctypes.ErrGRPCInvalidSortOption
	}
	op := kvop.Op{Kind: kvop.Read, Revision: r.Revision, CountOnly: r.CountOnly, KeysOnly: r.KeysOnly && r.SortTarget != pb.RangeRequest_VALUE}
	op.Key, op.End = span(r.Key, r.RangeEnd)
	// Given a sort target but no order, etcd also sorts only the first Limit+1 keys.
	firstKeys := r.SortOrder == pb.RangeRequest_NONE || r.SortOrder == pb.RangeRequest_ASCEND && r.SortTarget == pb.RangeRequest_KEY
	if firstKeys && r.Limit > 0 && r.MinModRevision|r.MaxModRevision|r.MinCreateRevision|r.MaxCreateRevision == 0 {
		op.Limit = max(r.Limit, r.Limit+1)
	}
	return op, nil
}

// pendingRange is a range of which only the first page has been read.
type pendingRange struct {
	request  *pb.RangeRequest
	response *pb.RangeResponse
	page     kvop.Response
}

func (b *responseBuilder) countKey(op *kvop.Op) countKey {
	return countKey{keyRange{op.Key, op.End}, b.hybrid}
}

// skipKnownCounts tells the reads that continue an earlier page not to count the rest of their range.
func (b *responseBuilder) skipKnownCounts(ops []kvop.Op) {
	for i := range ops {
		if op := &ops[i]; op.Kind == kvop.Read && op.Limit > 0 {
			if _, known := b.counts.get(b.countKey(op)); known {
				op.Skip = 1
			}
		}
	}
}

func (b *responseBuilder) hasLongRange() bool {
	return slices.ContainsFunc(b.ranges, func(g pendingRange) bool { return g.page.More })
}

// readRanges completes all ranges of a call. It uses run only if there is a long one.
func (b *responseBuilder) readRanges(ctx context.Context, run runner) error {
	long := false
	defer func() {
		if long {
			<-b.longReads
		}
	}()
	nextPage := func(ctx context.Context, txn kvop.Txn) (kvop.Result, error) {
		if !long {
			select {
			case b.longReads <- struct{}{}:
				long = true
			case <-ctx.Done():
				return kvop.Result{}, ctx.Err()
			}
		}
		return run(ctx, txn)
	}
	room := maxAnswer
	for _, g := range b.ranges {
		used, err := b.complete(ctx, nextPage, g, room)
		if err != nil {
			return err
		}
		room -= used
	}
	return nil
}

// complete reads a range's remaining pages at the revision of the first, and filters, sorts and
// counts the entries. It returns the memory that they use, which may not exceed room.
func (b *responseBuilder) complete(ctx context.Context, run runner, g pendingRange, room int) (used int, err error) {
	r, page := g.request, g.page
	op, _ := readOp(r)
	// Only a plain page, in the order of keys, can be continued by a client.
	key, paged := b.countKey(&op), b.readOnly && op.Limit > 0 && !op.CountOnly && r.SortTarget == pb.RangeRequest_KEY
	revision := cmp.Or(max(r.Revision, 0), b.revision)
	var kept []kvop.Entry
	for {
		g.response.Count += page.Number
		for _, e := range page.Entries {
			if within(e.ModRevision, r.MinModRevision, r.MaxModRevision) && within(e.CreateRevision, r.MinCreateRevision, r.MaxCreateRevision) {
				if page.More {
					e.Value = bytes.Clone(e.Value) // otherwise it would keep its whole page in memory
				}
				kept, used = append(kept, e), used+memoryOf(e)
			}
		}
		if r.Limit > 0 && int64(len(kept)) > r.Limit && (!page.More || used > room || int64(len(kept))/2 > r.Limit) {
			sortFor(r, kept)
			for _, e := range kept[r.Limit:] {
				used -= memoryOf(e)
			}
			kept, g.response.More = slices.Delete(kept, int(r.Limit), len(kept)), true
		}
		if used > room {
			return 0, errAnswerTooLarge
		}
		if !page.More {
			break
		}
		if op.Kind, op.Key, op.Revision = kvop.ReadOn, page.Next, page.Revision; op.Limit > 0 {
			op.Limit -= int64(len(page.Entries))
			op.CountOnly = op.CountOnly || op.Limit == 0
			if _, known := b.counts.get(key); paged && known {
				op.Skip = 1
			}
			if paged && op.Limit == 0 {
				if total, known := b.counts.at(ctx, run, key, revision); known {
					page = kvop.Response{Number: total - g.response.Count}
					continue
				}
				op.Skip = 0
			}
		}
		if page, _, err = run.one(ctx, op); err != nil {
			return 0, err
		}
	}
	sortFor(r, kept)
	if paged && g.response.More {
		b.counts.remember(key, kept[len(kept)-1].Key, count{g.response.Count - r.Limit, revision})
	}
	if g.response.Kvs = keyValues(kept); r.KeysOnly {
		for _, kv := range g.response.Kvs {
			kv.Value = nil
		}
	}
	return used, nil
}

// within reports whether n lies between two bounds, where 0 means no bound.
func within(n, least, most int64) bool { return n >= least && (most == 0 || n <= most) }

// sortFor sorts entries as a request asks, and breaks ties by key.
func sortFor(r *pb.RangeRequest, entries []kvop.Entry) {
	order := orders[r.SortTarget]
	slices.SortFunc(entries, func(a, b kvop.Entry) int {
		if r.SortOrder == pb.RangeRequest_DESCEND {
			return cmp.Or(order(b, a), strings.Compare(a.Key, b.Key))
		}
		return cmp.Or(order(a, b), strings.Compare(a.Key, b.Key))
	})
}
