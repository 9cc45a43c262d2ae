package gateway

import (
	"context"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
)

// claimKey is the context key of a function with which serveCall takes over the duty to subtract
// the call from the count of calls. The function returns false if the call has already ended.
type claimKey struct{}

// admitCall counts a call as soon as its headers arrive, because its message may never come. The
// call is subtracted again when it ends, unless serveCall has taken that over.
func (g *Gateway) admitCall(ctx context.Context, info *tap.Info) (context.Context, error) {
	if !g.unary[info.FullMethodName] {
		return ctx, nil // admitStream counts it before anything is read
	}
	if g.calls.Add(1) > maxCalls {
		g.calls.Add(-1)
		g.metrics.observe(info.FullMethodName, rpctypes.ErrGRPCRequestTooManyRequests, 0)
		return ctx, rpctypes.ErrGRPCRequestTooManyRequests
	}
	return context.WithValue(ctx, claimKey{}, context.AfterFunc(ctx, func() { g.calls.Add(-1) })), nil
}

// unaryMethods returns the full names of a server's methods that are not streams.
func unaryMethods(server *grpc.Server) map[string]bool {
	names := map[string]bool{}
	for service, info := range server.GetServiceInfo() {
		for _, method := range info.Methods {
			names["/"+service+"/"+method.Name] = !method.IsClientStream && !method.IsServerStream
		}
	}
	return names
}

func (g *Gateway) serveCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (response any, err error) {
	start := time.Now()
	if claim, admitted := ctx.Value(claimKey{}).(func() bool); admitted && claim() {
		response, err = answerCall(ctx, request, handle)
		g.calls.Add(-1)
	} else {
		err = context.Canceled // the call has already ended
	}
	err = toStatus(ctx, err)
	g.metrics.observe(info.FullMethod, err, time.Since(start))
	return response, err
}

func (g *Gateway) admitStream(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	defer g.streams.Add(-1)
	if g.streams.Add(1) > maxStreams {
		return rpctypes.ErrGRPCRequestTooManyRequests
	}
	return toStatus(stream.Context(), handle(server, newAnswerStream(stream)))
}

func unimplemented(_ any, stream grpc.ServerStream) error {
	method, _ := grpc.MethodFromServerStream(stream)
	return status.Errorf(codes.Unimplemented, "duobft: the gateway does not serve %.100q; docs/etcd.md lists what it does", method)
}

// receive reads a stream in its own goroutine, so that the handler can wait for other events too.
// The goroutine ends with the stream.
func receive[T any](ctx context.Context, next func() (T, error)) (<-chan T, <-chan error) {
	requests, ended := make(chan T), make(chan error, 1)
	go func() {
		for {
			request, err := next()
			if err != nil {
				ended <- err
				return
			}
			select {
			case requests <- request:
			case <-ctx.Done():
				return
			}
		}
	}()
	return requests, ended
}
