package rebalance

import (
	"math/rand"
	"reflect"
	"testing"
	"testing/quick"

	"google.golang.org/protobuf/proto"

	"github.com/placer/placer/internal/directory"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/directory/router"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// roundTrip fills every field of a T at random, so it fails for a field that the conversions forget.
// fit brings the fields that are narrower on the wire into their range.
func roundTrip[T any, M proto.Message](t *testing.T, encode func(T) M, decode func(M) T, fit func(*T)) {
	t.Helper()
	for seed := range int64(20) {
		value, _ := quick.Value(reflect.TypeFor[T](), rand.New(rand.NewSource(seed)))
		want := value.Interface().(T)
		fit(&want)
		if got := decode(encode(want)); !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
}

func TestNoFieldIsLostBetweenNodes(t *testing.T) {
	roundTrip(t, encodeNode, decodeNode, func(n *placement.Node) { n.Group &= 7 })
	roundTrip(t, encodeRound, decodeRound, func(r *placement.Round) {
		r.Partition, r.Effort = r.Partition&1023, r.Effort&3
		for i := range r.Quotas {
			r.Quotas[i].Pool &= 1023
		}
	})
	roundTrip(t, encodeAnswer, decodeAnswer, func(a *Answer) { a.Partition, a.Cause = a.Partition&1023, "the disk is full" })
	roundTrip(t, encodeOutcome, decodeOutcome, func(o *placement.Outcome) {
		o.Mix = placement.Mix{{Copies: 1}: o.Bytes, {Copies: 3, Class: "ssd"}: o.Objects}
		for i := range o.Blockers {
			o.Blockers[i].Copies &= 31
			o.Blockers[i].Advice = "" // a round gives none
		}
	})
	type summary struct {
		Position record.Position
		Tally    record.Tally
	}
	roundTrip(t, func(s summary) *peerpb.Summary {
		return router.EncodeSummary(directory.Summary{Position: s.Position, Tally: s.Tally})
	}, func(m *peerpb.Summary) summary {
		s := router.DecodeSummary(m)
		return summary{s.Position, s.Tally}
	}, func(*summary) {})
}

func TestACauseThatIsNotUTF8StillTravels(t *testing.T) {
	if _, err := proto.Marshal(encodeAnswer(Answer{Cause: "open \xff: no such file"})); err != nil {
		t.Error(err)
	}
}
