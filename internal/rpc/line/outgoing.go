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

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/buffers"
)

const (
	// A caller gives up on a server that is silent for this long, as gRPC's keepalive would.
	silence = 20 * time.Second
	// Messages get time to cross at 100 kB/s.
	timePerByte = 10 * time.Microsecond
)

// DialOption lets a gRPC connection to the pool's address use its lines.
func (p *Pool) DialOption() grpc.DialOption { return grpc.WithChainUnaryInterceptor(p.intercept) }

func (p *Pool) intercept(ctx context.Context, method string, request, response any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	in, isIn := request.(proto.Message)
	out, isOut := response.(proto.Message)
	if !isIn || !isOut || ctx.Err() != nil || !p.Takes(request) || !supportsAll(opts) {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	l := p.take()
	if l == nil {
		return invoke(ctx, method, request, response, cc, opts...)
	}
	frames, err := p.frameRequest(ctx, method, in)
	if err != nil {
		p.release(l, true)
		return invoke(ctx, method, request, response, cc, opts...) // gRPC reports any error in its usual words
	}
	for _, opt := range opts {
		if reached, asked := opt.(grpc.PeerCallOption); asked {
			*reached.PeerAddr = peer.Peer{Addr: l.RemoteAddr(), LocalAddr: l.LocalAddr(), AuthInfo: l.info}
		}
	}

	detach := context.AfterFunc(ctx, func() { _ = l.socket.Close() }) // this interrupts the exchange
	outcome, err := l.exchange(frames, out)
	p.release(l, detach() && err == nil)
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		p.closeIdle() // the other lines are probably broken too, and each would cost a call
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
			fits = o.MaxRecvMsgSize >= maxAnswer
		}
		if !fits {
			return false
		}
	}
	return true
}

func (p *Pool) frameRequest(ctx context.Context, method string, request proto.Message) ([]byte, error) {
	var timeout time.Duration
	if deadline, bounded := ctx.Deadline(); bounded {
		timeout = max(1, time.Until(deadline))
	}
	var headers []string
	if p.Credentials != nil {
		given, err := p.Credentials.GetRequestMetadata(ctx)
		if err != nil {
			return nil, err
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
	size := proto.Size(request)
	if len(fields) > maxHeader || size > maxRequest {
		return nil, errors.New("the request is too large for a line")
	}
	frames := buffers.Take(2*lengthBytes + len(fields) + size)[:0]
	frames = append(binary.LittleEndian.AppendUint32(frames, uint32(len(fields))), fields...)
	return appendFrame(frames, nil, request)
}

// exchange returns the server's status, which is nil for success. After an error the line is of no more use.
func (l *outgoing) exchange(request []byte, response proto.Message) (*status.Status, error) {
	if err := errors.Join(l.extendDeadline(len(request)), l.send(request)); err != nil {
		return nil, err
	}
	answer, err := l.awaitAnswer()
	if err != nil {
		return nil, err
	}
	defer buffers.Give(answer)
	if answer[0] == answerMessage {
		return nil, proto.Unmarshal(answer[1:], response)
	}
	failure := new(spb.Status)
	if answer[0] != answerStatus || proto.Unmarshal(answer[1:], failure) != nil || failure.GetCode() == int32(codes.OK) {
		return nil, errMalformed
	}
	return status.FromProto(failure), nil
}

// awaitAnswer returns the next frame that is not a heartbeat.
func (l *outgoing) awaitAnswer() ([]byte, error) {
	for {
		length, err := l.readLength(maxAnswer)
		if err == nil {
			err = l.extendDeadline(length)
		}
		if err != nil {
			return nil, err
		}
		if length > 0 {
			return l.readBody(length)
		}
	}
}

// extendDeadline allows for the server's silence, and for so many bytes to cross.
func (l *outgoing) extendDeadline(bytes int) error {
	return l.SetDeadline(time.Now().Add(l.silence + time.Duration(bytes)*timePerByte))
}
