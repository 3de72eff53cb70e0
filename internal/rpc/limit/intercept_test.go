package limit

import (
	"context"
	"errors"
	"testing"

	"google.golang.org/grpc"

	"github.com/placer/placer/internal/rpc"
	"github.com/placer/placer/internal/rpc/peerpb"
	v1 "github.com/placer/placer/proto/placer/v1"
)

func TestAStrangersRequestIsNotRead(t *testing.T) {
	denied := errors.New("denied")
	gate := NewGate(Calls{}, func(context.Context, string) error { return denied })
	for _, method := range []string{v1.PlacerService_Place_FullMethodName, peerpb.Peer_Apply_FullMethodName} {
		handle := gate.unary(method, func(any, context.Context, func(any) error, grpc.UnaryServerInterceptor) (any, error) {
			return nil, errors.New("it was read")
		}, (*call).receiveInTime)
		if _, err := handle(nil, t.Context(), nil, nil); !errors.Is(err, denied) {
			t.Errorf("%s: %v", method, err)
		}
	}
}

// A stream that fell to the operators' class could keep "status" out for minutes.
func TestEveryStreamHasAClass(t *testing.T) {
	gate := NewGate(Calls{}, nil)
	for _, service := range []grpc.ServiceDesc{v1.PlacerService_ServiceDesc, v1.ObjectService_ServiceDesc, v1.RebalanceService_ServiceDesc} {
		for _, stream := range service.Streams {
			if method := "/" + service.ServiceName + "/" + stream.StreamName; gate.classOf(method) == gate.operator {
				t.Errorf("%s has none", method)
			}
		}
	}
}

// BenchmarkAdmittingACall is what the gate adds to a call of one key.
func BenchmarkAdmittingACall(b *testing.B) {
	request := new(v1.LocateRequest)
	handle := NewGate(Calls{}, func(context.Context, string) error { return nil }).unary(v1.PlacerService_Locate_FullMethodName,
		func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			return nil, decode(request)
		}, (*call).receiveInTime)
	encoded := []byte("\x12\x01k")
	decode := func(into any) error { return into.(*rpc.Screened).Screen(request, encoded) }
	b.ReportAllocs()
	for b.Loop() {
		if _, err := handle(nil, b.Context(), decode, nil); err != nil {
			b.Fatal(err)
		}
	}
}
