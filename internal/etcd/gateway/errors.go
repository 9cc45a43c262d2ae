package gateway

import (
	"context"
	"errors"
	"strings"

	"github.com/duobft/duobft/client"
	"github.com/duobft/duobft/internal/host/clientcore"
	"github.com/duobft/duobft/internal/kvstore/kvop"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// refusals maps the application's errors to etcd's.
var refusals = []struct{ kind, status error }{
	{kvop.ErrEmptyKey, rpctypes.ErrGRPCEmptyKey},
	{kvop.ErrKeyTooLarge, rpctypes.ErrGRPCRequestTooLarge},
	{kvop.ErrValueTooLarge, rpctypes.ErrGRPCRequestTooLarge},
	{kvop.ErrTooManyOps, rpctypes.ErrGRPCTooManyOps},
	{kvop.ErrCompacted, rpctypes.ErrGRPCCompacted},
	{kvop.ErrFutureRevision, rpctypes.ErrGRPCFutureRev},
	{kvop.ErrKeyNotFound, rpctypes.ErrGRPCKeyNotFound},
	{kvop.ErrLeaseNotFound, rpctypes.ErrGRPCLeaseNotFound},
	{kvop.ErrLeaseExists, rpctypes.ErrGRPCLeaseExist},
}

// withKind makes an application's refusal, of which only the text travels, match its error in refusals.
func withKind(err error) error {
	if refused, ok := errors.AsType[*client.AppError](err); ok {
		for _, known := range refusals {
			if strings.HasPrefix(refused.Message, known.kind.Error()) {
				return errors.Join(refused, known.kind)
			}
		}
	}
	return err
}

// toStatus turns an error into a gRPC status. Where etcd has the same error, it uses etcd's code
// and text.
func toStatus(ctx context.Context, err error) error {
	if _, is := status.FromError(err); is {
		return err
	}
	for _, known := range refusals {
		if errors.Is(err, known.kind) {
			return known.status
		}
	}
	code := codes.Unknown
	_, refused := errors.AsType[*client.AppError](err)
	switch {
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case errors.Is(err, client.ErrClosed), errors.Is(err, context.Canceled):
		return rpctypes.ErrGRPCStopped
	case unanswered(err):
		return rpctypes.ErrGRPCTimeout
	case errors.Is(err, client.ErrTooLarge):
		return rpctypes.ErrGRPCRequestTooLarge
	case errors.Is(err, client.ErrNotAuthorized):
		code = codes.PermissionDenied
	case errors.Is(err, client.ErrNoBFT):
		code = codes.InvalidArgument
	case errors.Is(err, clientcore.ErrNoState), errors.Is(err, clientcore.ErrNotMember):
		code = codes.Unavailable // another gateway may have one
	case refused:
		code = codes.FailedPrecondition
	}
	return status.Error(code, "duobft: "+err.Error())
}

// unanswered reports whether an error leaves the command without a result, though it may have run.
func unanswered(err error) bool {
	return errors.Is(err, client.ErrOutcomeUnknown) || errors.Is(err, context.DeadlineExceeded) ||
		errors.Is(err, client.ErrExpired) || errors.Is(err, client.ErrResultForgotten)
}
