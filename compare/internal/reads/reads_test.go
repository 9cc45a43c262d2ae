package reads

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/duobft/duobft/internal/ops/bench"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc"
)

const size = 32

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

// register is a Store of one key, for one client. It ends the run at its third read.
type register struct {
	entry mvccpb.KeyValue
	spoil func(*mvccpb.KeyValue)
	reads int
	stop  func()
}

func (r *register) Put(_ context.Context, w bench.Write) (int64, error) {
	r.entry.Value, r.entry.ModRevision = bytes.Clone(w.Value), 5
	r.spoil(&r.entry)
	return 5, nil
}

func (r *register) Get(context.Context, bench.Write) ([]byte, int64, error) {
	if r.reads++; r.reads == 3 {
		r.stop()
	}
	return r.entry.Value, r.entry.ModRevision, nil
}

func TestMixChecksEachRead(t *testing.T) {
	for want, spoil := range map[string]func(*mvccpb.KeyValue){
		"canceled":    func(*mvccpb.KeyValue) {},
		"stale":       func(e *mvccpb.KeyValue) { e.ModRevision-- },
		"not written": func(e *mvccpb.KeyValue) { label(e.Value, []byte(bench.KeyPrefix+"01")) },
	} {
		ctx, stop := context.WithCancel(t.Context())
		_, err := Mix(ctx, &register{spoil: spoil, stop: stop}, bench.Load{Clients: 1, Keys: 1, Size: size, ReadPercent: 100, Duration: time.Hour, Timeout: time.Hour})
		wantError(t, err, want)
	}
}

// server answers from a script.
type server struct {
	etcdserverpb.KVClient
	grpc.ClientStream
	pages   []*etcdserverpb.RangeResponse
	replies []*etcdserverpb.WatchResponse
}

func shift[T any](script *[]T) T {
	first := (*script)[0]
	*script = (*script)[1:]
	return first
}

func (s *server) Range(context.Context, *etcdserverpb.RangeRequest, ...grpc.CallOption) (*etcdserverpb.RangeResponse, error) {
	return shift(&s.pages), nil
}

func (s *server) Txn(context.Context, *etcdserverpb.TxnRequest, ...grpc.CallOption) (*etcdserverpb.TxnResponse, error) {
	return nil, nil
}

func (s *server) Put(context.Context, *etcdserverpb.PutRequest, ...grpc.CallOption) (*etcdserverpb.PutResponse, error) {
	return &etcdserverpb.PutResponse{Header: &etcdserverpb.ResponseHeader{Revision: 5}}, nil
}

func (s *server) Watch(context.Context, ...grpc.CallOption) (etcdserverpb.Watch_WatchClient, error) {
	return s, nil
}

func (s *server) Send(*etcdserverpb.WatchRequest) error { return nil }

func (s *server) Recv() (*etcdserverpb.WatchResponse, error) { return shift(&s.replies), nil }

func (k Keys) entry(n int, revision int64) *mvccpb.KeyValue {
	put := k.put(n)
	return &mvccpb.KeyValue{Key: put.Key, Value: put.Value, ModRevision: revision}
}

func TestListChecksEachPage(t *testing.T) {
	k := Keys{"list/", 3, size}
	for want, spoil := range map[string]func(*etcdserverpb.RangeResponse){
		"":             func(*etcdserverpb.RangeResponse) {},
		"has 1 of":     func(p *etcdserverpb.RangeResponse) { p.Kvs = p.Kvs[:1] },
		"a count of 2": func(p *etcdserverpb.RangeResponse) { p.Count = 2 },
		"in place of":  func(p *etcdserverpb.RangeResponse) { slices.Reverse(p.Kvs) },
		"not written":  func(p *etcdserverpb.RangeResponse) { p.Kvs[0].Value = nil },
	} {
		s := &server{pages: []*etcdserverpb.RangeResponse{
			{Kvs: []*mvccpb.KeyValue{k.entry(0, 2), k.entry(1, 2)}, Count: 3, More: true},
			{Kvs: []*mvccpb.KeyValue{k.entry(2, 2)}, Count: 1},
		}}
		spoil(s.pages[0])
		wantError(t, k.List(t.Context(), s, 2), want)
	}
}

func TestWatchesCheckEachEvent(t *testing.T) {
	k := Keys{"watch/", 2, size}
	event := func(watch int64, key int, revision int64) *etcdserverpb.WatchResponse {
		return &etcdserverpb.WatchResponse{WatchId: watch, Events: []*mvccpb.Event{{Kv: k.entry(key, revision)}}}
	}
	for want, events := range map[string][]*etcdserverpb.WatchResponse{
		"":                 {event(1, 1, 4), {WatchId: -1}, event(0, 0, 4), event(0, 0, 5)},
		"two events":       {event(1, 1, 4), event(1, 1, 4)},
		"event of its key": {event(1, 0, 4)},
		"canceled":         {{Canceled: true}},
		"by an event at 4": {event(1, 1, 4), event(0, 0, 4), event(0, 0, 4)},
	} {
		s := &server{replies: append([]*etcdserverpb.WatchResponse{{Created: true}, {Created: true, WatchId: 1}}, events...)}
		w, err := k.Watch(t.Context(), s)
		if err == nil {
			err = w.Check(t.Context(), s)
		}
		if err == nil {
			_, err = w.Delay(t.Context(), s)
		}
		wantError(t, err, want)
	}
}
