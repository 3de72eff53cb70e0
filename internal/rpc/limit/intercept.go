package limit

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc/line"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// isGated is true of users' methods, except GetCluster: that costs nothing, and a new client can make no other call without it.
func isGated(method string) bool {
	return strings.HasPrefix(method, "/placer.v1.") && method != placerv1.PlacerService_GetCluster_FullMethodName
}

// Registrar returns a way to register services whose unary calls pass the gate.
// An interceptor would not do: it runs when the request is in memory already.
func (g *Gate) Registrar(server grpc.ServiceRegistrar) grpc.ServiceRegistrar {
	return registrar{g, server}
}

type registrar struct {
	gate   *Gate
	server grpc.ServiceRegistrar
}

func (r registrar) RegisterService(service *grpc.ServiceDesc, implementation any) {
	// A line has a deadline of its own for a request to arrive, so the gate need not give up on it.
	receive := (*call).receiveInTime
	if _, isLine := r.server.(*line.Server); isLine {
		receive = (*call).receive
	}
	gated := *service
	gated.Methods = slices.Clone(service.Methods)
	for i, m := range gated.Methods {
		gated.Methods[i].Handler = r.gate.unary("/"+service.ServiceName+"/"+m.MethodName, m.Handler, receive)
	}
	r.server.RegisterService(&gated, implementation)
}

func (g *Gate) unary(method string, handle grpc.MethodHandler, receive func(*call, any, func(any) error) error) grpc.MethodHandler {
	class, gated := g.classOf(method), isGated(method)
	return func(service any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		// A refusal goes through the interceptors too, so that it is counted.
		refuse := func(err error) (any, error) {
			if intercept == nil {
				return nil, err
			}
			return intercept(ctx, nil, &grpc.UnaryServerInfo{Server: service, FullMethod: method}, func(context.Context, any) (any, error) { return nil, err })
		}
		if err := g.authorize(ctx, method); err != nil {
			return refuse(err)
		}
		if !gated {
			return handle(service, ctx, decode, intercept)
		}
		c, err := g.admit(class)
		if err != nil {
			return refuse(err)
		}
		defer c.end()
		var receiveErr error
		out, err := handle(service, ctx, func(request any) error {
			receiveErr = receive(c, request, decode)
			return receiveErr
		}, intercept)
		if receiveErr != nil {
			return refuse(receiveErr)
		}
		return out, err
	}
}

// Stream is the interceptor for streams. It must come before any that looks at requests.
func (g *Gate) Stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	if !isGated(info.FullMethod) {
		return handle(service, stream)
	}
	if err := g.authorize(stream.Context(), info.FullMethod); err != nil {
		return err
	}
	c, err := g.admit(g.classOf(info.FullMethod))
	if err != nil {
		return err
	}
	defer c.end()
	return handle(service, gatedStream{stream, c})
}

type gatedStream struct {
	grpc.ServerStream
	call *call
}

func (s gatedStream) RecvMsg(request any) error {
	return s.call.receiveInTime(request, s.ServerStream.RecvMsg)
}

func (s gatedStream) SendMsg(answer any) error {
	return s.call.sendInTime(answer, s.ServerStream.SendMsg)
}
