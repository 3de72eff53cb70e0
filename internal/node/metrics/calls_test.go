package metrics

import (
	"context"
	"fmt"
	"testing"

	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	placerv1 "github.com/placer/placer/proto/placer/v1"
)

func placed(keys int) *placerv1.PlaceResponse {
	answer := new(placerv1.PlaceResponse)
	for i := range keys {
		answer.Placements = append(answer.Placements, &placerv1.Placement{Key: fmt.Sprintf("%064x", i), Nodes: []string{"node1"}, Status: placerv1.Status_STATUS_PLACED})
	}
	return answer
}

func TestKeysInAStreamCountOnce(t *testing.T) {
	c := newCalls(promauto.With(nil))
	answer := placed(5)
	answer.Placements[2].Status = placerv1.Status_STATUS_FULL
	c.countKeys(&placerv1.BatchResponse{Answer: &placerv1.BatchResponse_Place{Place: answer}})
	for outcome, want := range map[placerv1.Status]float64{placerv1.Status_STATUS_PLACED: 4, placerv1.Status_STATUS_FULL: 1} {
		if got := testutil.ToFloat64(c.written[outcome]); got != want {
			t.Errorf("%v keys are %s, want %v", got, outcome, want)
		}
	}
}

// BenchmarkMeasuringACall has, for scale, what encoding the same answer costs.
func BenchmarkMeasuringACall(b *testing.B) {
	c, info := newCalls(promauto.With(nil)), &grpc.UnaryServerInfo{FullMethod: placerv1.PlacerService_Place_FullMethodName}
	for _, keys := range []int{1, 1000} {
		answer := placed(keys)
		b.Run(fmt.Sprint("measure/", keys), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_, _ = c.unary(b.Context(), nil, info, func(context.Context, any) (any, error) { return answer, nil })
			}
		})
		b.Run(fmt.Sprint("encode/", keys), func(b *testing.B) {
			for b.Loop() {
				_, _ = proto.Marshal(answer)
			}
		})
	}
}
