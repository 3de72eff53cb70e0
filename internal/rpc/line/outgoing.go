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
	if !isIn || !isOut || ctx.Err() != nil || !p.Takes(request) || !supportsAll(opts) || !small(in) {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	l := p.take()
	if l == nil {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	f, err := p.frameRequest(ctx, method, in)
	if err != nil || !f.within(requestLimits) {
		p.release(l, true)
		return invoke(ctx, method, request, response, cc, opts...) // gRPC reports any error in its usual words
	}
	for _, opt := range opts {
		if reached, asked := opt.(grpc.PeerCallOption); asked {
			*reached.PeerAddr = peer.Peer{Addr: l.RemoteAddr(), LocalAddr: l.LocalAddr(), AuthInfo: l.info}
		}
	}

	detach := context.AfterFunc(ctx, func() { _ = l.socket.Close() }) // this interrupts the exchange
	outcome, err := l.exchange(f, out)
	p.release(l, detach() && err == nil)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		p.closeIdle(0) // the other lines are probably broken too, and each would cost a call
	}
	switch {
	case err == nil:
		return outcome.Err()
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case p.ctx.Err() != nil:
		return status.Error(codes.Canceled, "the connection is closing")
	default:
		return status.Errorf(codes.Unavailable, "the connection broke: %v", err)
	}
}

// supportsAll reports whether a line does all that a call's options ask for.
func supportsAll(opts []grpc.CallOption) bool {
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

// small keeps a large batch from being encoded twice, and from opening lines that it cannot use.
func small(request proto.Message) bool {
	return len(attachmentsOf(request)) > 0 || proto.Size(request) < requestLimits.envelope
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
	return newFrame(fields, shallowCopy(request))
}

// exchange returns the server's status, which is nil for success. After an error the line is of no more use.
func (l *outgoing) exchange(request frame, response proto.Message) (*status.Status, error) {
	err := l.extendDeadline(request.attachedBytes())
	if err == nil {
		err = l.send(request)
	}
	var envelope []byte
	for err == nil && len(envelope) == 0 { // an empty one is a heartbeat
		envelope, err = l.receive(answerLimits)
		if err == nil && len(envelope) == 0 {
			err = l.extendDeadline(0)
		}
	}
	if err != nil {
		return nil, err
	}
	defer buffers.Give(envelope)
	in := varint.NewReader(envelope)
	failure := in.Bytes()
	got, err := readPayload(&in, answerLimits)
	if err != nil {
		return nil, err
	}
	if len(failure) > 0 {
		outcome := new(spb.Status)
		if proto.Unmarshal(failure, outcome) != nil || outcome.GetCode() == int32(codes.OK) || len(got.sizes) > 0 {
			return nil, errMalformed
		}
		return status.FromProto(outcome), nil
	}
	if got.attached > 0 {
		if err := l.extendDeadline(got.attached); err != nil {
			return nil, err
		}
	}
	attachments, err := l.receiveAttachments(got)
	if err != nil {
		return nil, err
	}
	return nil, got.decode(response, attachments)
}

// extendDeadline allows for the server's silence, and for so many bytes to cross.
func (l *outgoing) extendDeadline(bytes int) error {
	return l.SetDeadline(time.Now().Add(l.silence + time.Duration(bytes)*timePerByte))
}
