package line

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/buffers"
)

// DialOption lets a gRPC connection to the pool's address use its lines.
func (p *Pool) DialOption() grpc.DialOption { return grpc.WithChainUnaryInterceptor(p.intercept) }

func (p *Pool) intercept(ctx context.Context, method string, request, response any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	in, isIn := request.(proto.Message)
	out, isOut := response.(proto.Message)
	if !isIn || !isOut || ctx.Err() != nil || !p.Takes(request) || !plain(opts) || !small(in) {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	l := p.take()
	if l == nil {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	f, err := p.frameRequest(ctx, method, in)
	if err != nil || !f.within(requestLimits) {
		p.release(l, true)
		return invoke(ctx, method, request, response, cc, opts...) // which has its own words for an error
	}
	for _, opt := range opts {
		if reached, asked := opt.(grpc.PeerCallOption); asked {
			*reached.PeerAddr = peer.Peer{Addr: l.RemoteAddr(), LocalAddr: l.LocalAddr(), AuthInfo: l.info}
		}
	}

	spare := context.AfterFunc(ctx, func() { _ = l.socket.Close() }) // the exchange hears of that
	verdict, err := l.exchange(f, out)
	p.release(l, spare() && err == nil)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		p.closeIdle(0) // or each would cost a call as much time
	}
	switch {
	case err == nil && verdict.Code() == codes.Unimplemented:
		return invoke(ctx, method, request, response, cc, opts...) // not on a line, or not just now
	case err == nil:
		return verdict.Err()
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case p.ctx.Err() != nil:
		return status.Error(codes.Canceled, "the connection is closing")
	default:
		return status.Errorf(codes.Unavailable, "the connection broke: %v", err)
	}
}

// plain reports whether a line does all that a call's options ask for.
func plain(opts []grpc.CallOption) bool {
	for _, opt := range opts {
		fits := false
		switch o := opt.(type) {
		case grpc.PeerCallOption, grpc.StaticMethodCallOption:
			fits = true
		case grpc.ForceCodecV2CallOption:
			fits = rpc.IsOwnCodec(o.CodecV2)
		case grpc.MaxRecvMsgSizeCallOption:
			fits = o.MaxRecvMsgSize >= answerLimits.envelope
		}
		if !fits {
			return false
		}
	}
	return true
}

// small spares a large batch being encoded twice, and keeps it from opening lines that it cannot use.
func small(request proto.Message) bool {
	return len(slots(request)) > 0 || proto.Size(request) < requestLimits.envelope
}

func (p *Pool) frameRequest(ctx context.Context, method string, request proto.Message) (frame, error) {
	var timeout time.Duration
	if deadline, bounded := ctx.Deadline(); bounded {
		timeout = max(1, time.Until(deadline))
	}
	var headers []string
	if p.Credentials != nil {
		given, err := p.Credentials.GetRequestMetadata(ctx)
		if err != nil {
			return frame{}, err
		}
		for name, value := range given {
			headers = append(headers, name, value)
		}
	}
	own, _ := metadata.FromOutgoingContext(ctx)
	for name, values := range own {
		for _, value := range values {
			headers = append(headers, name, value)
		}
	}
	fields := binary.AppendUvarint(appendText(make([]byte, 0, 256), method), uint64(timeout))
	fields = binary.AppendUvarint(fields, uint64(len(headers)/2))
	for _, text := range headers {
		fields = appendText(fields, text)
	}
	return newFrame(fields, borrow(request))
}

// exchange returns the server's verdict, which is nil for success. After an error the line is of no more use.
func (l *outgoing) exchange(request frame, response proto.Message) (*status.Status, error) {
	err := l.allow(request.parcelBytes())
	if err == nil {
		err = l.send(request)
	}
	var envelope []byte
	for err == nil && len(envelope) == 0 {
		if envelope, err = l.receive(answerLimits); err == nil && len(envelope) == 0 {
			err = l.allow(0)
		}
	}
	if err != nil {
		return nil, err
	}
	defer buffers.Give(envelope)
	in := varint.NewReader(envelope)
	failure := in.Bytes()
	got, err := readLoad(&in, answerLimits)
	if err != nil {
		return nil, err
	}
	if len(failure) > 0 {
		verdict := new(spb.Status)
		if proto.Unmarshal(failure, verdict) != nil || verdict.GetCode() == int32(codes.OK) || len(got.sizes) > 0 {
			return nil, errMalformed
		}
		return status.FromProto(verdict), nil
	}
	if got.bytes > 0 {
		if err := l.allow(got.bytes); err != nil {
			return nil, err
		}
	}
	parcels, err := l.receiveParcels(got)
	if err != nil {
		return nil, err
	}
	return nil, got.decode(response, parcels)
}

func (l *outgoing) allow(bytes int) error {
	return l.SetDeadline(time.Now().Add(l.silence + time.Duration(bytes)*timePerByte))
}
