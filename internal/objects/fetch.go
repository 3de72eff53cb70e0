package objects

import (
	"context"
	"errors"
	"hash/crc32"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/status"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/each"
	"github.com/placer/placer/internal/rpc/peerpb"
	"github.com/placer/placer/placement"
)

// hedgesAtOnce keeps a node from doubling the reads of a cluster that is late because it is overloaded.
const hedgesAtOnce = 8

// holderAnswer is what one holder has said to its share of a fetch.
type holderAnswer struct {
	member  *cluster.Member
	reads   []*rangeRead
	results []*peerpb.ReadResult
	err     error
}

// fetch asks each read's holders in turn, with one call for all that it wants of a node. When
// an answer is late, it asks the next holders too, and takes whichever copy comes first.
func (s *Service) fetch(ctx context.Context, reads []*rangeRead) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, calls, returned := make(chan holderAnswer), 0, make(chan struct{})
	defer close(returned)
	late := time.NewTimer(longestPatience)
	defer late.Stop()
	ask := func(reads []*rangeRead) {
		var patience time.Duration
		for id, share := range nextHolders(reads) {
			a := holderAnswer{member: share[0].view.Member(id), reads: share}
			request := readRequest(a.member, share)
			calls, patience = calls+1, max(patience, s.speeds.patience(id))
			go func() {
				a.results, a.err = s.readFrom(ctx, a.member, request)
				select {
				case answers <- a:
				case <-returned:
				}
			}()
		}
		if patience > 0 {
			late.Reset(patience)
		}
	}
	var mayHedge chan<- struct{} // nil until an answer is late
	for _, p := range reads {
		p.unasked = slices.Clone(p.holders)
	}
	ask(reads)
	for calls > 0 && slices.ContainsFunc(reads, func(p *rangeRead) bool { return !p.done }) {
		select {
		case a := <-answers:
			calls--
			a.deliver()
			ask(a.reads)
		case <-late.C:
			if slices.ContainsFunc(reads, func(p *rangeRead) bool { return !p.done && len(p.unasked) > 0 }) {
				mayHedge = s.hedges
			}
		case mayHedge <- struct{}{}:
			// The slot is held for a bounded time, so that hedges which hang too cannot use them all up.
			release := sync.OnceFunc(func() { <-s.hedges })
			defer release()
			defer time.AfterFunc(longestPatience, release).Stop()
			mayHedge = nil
			ask(reads)
		}
	}
}

// nextHolders takes the next holder of each read that is not done, and groups the reads by it.
func nextHolders(reads []*rangeRead) map[placement.NodeID][]*rangeRead {
	shares := map[placement.NodeID][]*rangeRead{}
	for _, p := range reads {
		if !p.done && len(p.unasked) > 0 {
			shares[p.unasked[0]], p.unasked = append(shares[p.unasked[0]], p), p.unasked[1:]
		}
	}
	return shares
}

func readRequest(m *cluster.Member, reads []*rangeRead) *peerpb.ReadRequest {
	return &peerpb.ReadRequest{
		Identity: m.Identity, Namespace: string(reads[0].Namespace), Attached: reads[0].External,
		Ranges: each.Map(reads, func(p *rangeRead) *peerpb.Range {
			return &peerpb.Range{Key: []byte(p.Key.Binary()), Sha256: p.SHA256(), Offset: p.offset, Length: p.length, Size: p.Size}
		}),
	}
}

// readFrom returns a result for each range of the request.
func (s *Service) readFrom(ctx context.Context, m *cluster.Member, request *peerpb.ReadRequest) ([]*peerpb.ReadResult, error) {
	end := s.speeds.begin(m.ID)
	response, err := s.holderOn(m).Read(ctx, request)
	if err == nil && len(response.GetResults()) != len(request.GetRanges()) {
		err = errGarbled
	}
	end(err != nil && ctx.Err() == nil)
	return response.GetResults(), err
}

func (a holderAnswer) deliver() {
	for i, p := range a.reads {
		switch {
		case p.done:
		case a.err != nil:
			p.fail(a.member, a.err, false)
		default:
			p.take(a.member, a.results[i])
		}
	}
}

// take accepts a good copy, and has the object's later ranges ask its holder first.
func (p *rangeRead) take(m *cluster.Member, got *peerpb.ReadResult) {
	switch {
	case got.GetFailure() != "":
		p.fail(m, errors.New(got.GetFailure()), got.GetBad())
	case uint64(len(got.GetData())) != p.length || crc32.Checksum(got.GetData(), castagnoli) != got.GetCrc32C():
		p.fail(m, errGarbled, false)
	default:
		p.data, p.done = got.GetData(), true
		i := slices.Index(p.holders, m.ID)
		p.holders[0], p.holders[i] = p.holders[i], p.holders[0]
	}
}

func (p *rangeRead) fail(m *cluster.Member, err error, bad bool) {
	p.failures, p.retryable = append(p.failures, status.Convert(errorOn(m, err)).Message()), p.retryable || !bad
}
