package metrics

import (
	"context"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/rpc/fencing"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// calls measures gRPC. Its labels are bounded, since gRPC runs interceptors only for methods that exist.
type calls struct {
	ended   *prometheus.CounterVec
	seconds *prometheus.HistogramVec
	located prometheus.Counter
	// written is indexed by placerv1.Status.
	written []prometheus.Counter
	// overQuota takes its keys out of those that are FULL. They are no fault of the cluster's.
	overQuota prometheus.Counter
}

func newCalls(factory promauto.Factory) calls {
	c := calls{
		ended: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "placer_grpc_calls_total", Help: "gRPC calls and streams that have ended on this node.",
		}, []string{"api", "service", "method", "code"}),
		seconds: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "placer_grpc_call_duration_seconds", Help: "Time to answer a gRPC call that is not a stream.", Buckets: latencyBuckets,
		}, []string{"api", "service", "method"}),
		located: factory.NewCounter(prometheus.CounterOpts{Name: "placer_located_keys_total", Help: "Keys that callers have located through this node."}),
		written: make([]prometheus.Counter, len(placerv1.Status_name)),
	}
	written := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "placer_written_keys_total", Help: "Keys in the answers to gRPC writes, by outcome. A call can succeed and still refuse keys.",
	}, []string{"status"})
	for s := 1; s < len(c.written); s++ {
		c.written[s] = written.WithLabelValues(strings.ToLower(strings.TrimPrefix(placerv1.Status(s).String(), "STATUS_")))
	}
	c.overQuota = written.WithLabelValues("over_quota")
	return c
}

// Interceptors measure a gRPC server. They go first, so that they see what later ones refuse.
func (m *Metrics) Interceptors() (grpc.UnaryServerInterceptor, grpc.StreamServerInterceptor) {
	return m.calls.unary, m.calls.stream
}

func (c *calls) unary(ctx context.Context, in any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	start := time.Now()
	out, err := handle(ctx, in)
	api, service, method := splitMethod(info.FullMethod)
	c.seconds.WithLabelValues(api, service, method).Observe(time.Since(start).Seconds())
	c.ended.WithLabelValues(api, service, method, codeOf(err)).Inc()
	if err == nil {
		c.countKeys(out)
	}
	return out, err
}

func (c *calls) stream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	err := handle(server, keyCountingStream{stream, c})
	code := codeOf(err)
	// A caller that hangs up, as every mover does in the end, is no fault of the cluster's.
	if gone := stream.Context().Err(); err != nil && gone != nil {
		code = status.FromContextError(gone).Code().String()
	}
	api, service, method := splitMethod(info.FullMethod)
	c.ended.WithLabelValues(api, service, method, code).Inc()
	return err
}

// codeOf sets apart the answer that tells a caller the current fencing token. It is UNAVAILABLE so that
// the caller tries again, and is no failure: every new client hears it once the token has risen. A refusal by a quota is none either.
func codeOf(err error) string {
	code := status.Code(err)
	if code == codes.Unavailable {
		if _, stale := fencing.Current(err); stale {
			return "StaleToken"
		}
	}
	if code == codes.ResourceExhausted && directory.IsOverQuota(status.Convert(err).Message()) {
		return "OverQuota"
	}
	return code.String()
}

// splitMethod also says whose API the method is in. Queries go by that, since
// prometheus-operator overwrites the label "service" with a Kubernetes Service's name.
func splitMethod(full string) (api, service, method string) {
	service, method, _ = strings.Cut(strings.TrimPrefix(full, "/"), "/")
	switch {
	case strings.HasPrefix(service, "placer.v1."):
		return "public", service, method
	case strings.HasPrefix(service, "placer.peer."):
		return "peer", service, method
	default:
		return "other", service, method
	}
}

type keyCountingStream struct {
	grpc.ServerStream
	calls *calls
}

func (s keyCountingStream) SendMsg(answer any) error {
	s.calls.countKeys(answer)
	return s.ServerStream.SendMsg(answer)
}

func (c *calls) countKeys(answer any) {
	switch a := answer.(type) {
	case interface {
		GetPlacements() []*placerv1.Placement
		GetColumns() *placerv1.Columns
	}:
		countResults(c, a.GetPlacements())
		outcomes, reasons := a.GetColumns().GetOutcomes(), a.GetColumns().GetReasons()
		c.countOutcomes(len(outcomes), func(i int) placerv1.Status { return placerv1.Status(outcomes[i]) }, func(i int) string { return reasons[uint32(i)] })
	case interface{ GetResults() []*placerv1.KeyStatus }:
		countResults(c, a.GetResults())
	case *placerv1.PutObjectsResponse:
		countResults(c, a.GetResults())
	case *placerv1.PutObjectResponse:
		if a.GetExisted() {
			c.written[placerv1.Status_STATUS_EXISTS].Inc()
		} else {
			c.written[placerv1.Status_STATUS_COMMITTED].Inc()
		}
	case *placerv1.LocateResponse:
		c.located.Add(float64(len(a.GetRecords()) + len(a.GetColumns().GetOutcomes())))
	case *placerv1.BatchResponse:
		for _, part := range [...]any{a.GetReserve(), a.GetCommit(), a.GetPlace(), a.GetDelete(), a.GetLocate()} {
			c.countKeys(part)
		}
	}
}

type result interface {
	GetStatus() placerv1.Status
	GetReason() string
}

func countResults[T result](c *calls, results []T) {
	c.countOutcomes(len(results), func(i int) placerv1.Status { return results[i].GetStatus() }, func(i int) string { return results[i].GetReason() })
}

// countOutcomes adds a run of equal outcomes at once, so that a batch costs about one atomic addition.
func (c *calls) countOutcomes(keys int, statusOf func(int) placerv1.Status, reasonOf func(int) string) {
	for first, run := 0, 0; first < keys; first += run {
		outcome := statusOf(first)
		for run = 1; outcome != placerv1.Status_STATUS_FULL && first+run < keys && statusOf(first+run) == outcome; {
			run++
		}
		if outcome == placerv1.Status_STATUS_FULL && directory.IsOverQuota(reasonOf(first)) {
			c.overQuota.Inc()
		} else if outcome > 0 && int(outcome) < len(c.written) {
			c.written[outcome].Add(float64(run))
		}
	}
}
