package rebalance

import "time"

// budgets has a token bucket for each scope whose movers have copied lately. The
// buckets share the move rate equally, so a mover that asks more often gets no more of it.
// A bucket may go into debt, so that no object is too large for it.
type budgets struct {
	bytes  map[Scope]float64
	rate   float64
	filled time.Time
}

// refill forgets the buckets that are full, which leaves their part to the others.
func (b *budgets) refill(rate float64, now time.Time) {
	sharers := float64(len(b.bytes))
	for scope := range b.bytes {
		b.bytes[scope] += rate * now.Sub(b.filled).Seconds() / sharers
		if b.bytes[scope] >= rate {
			delete(b.bytes, scope)
		}
	}
	b.rate, b.filled = rate, now
}

// left starts a new bucket with its part of a second's worth.
func (b *budgets) left(scope Scope) float64 {
	if bytes, known := b.bytes[scope]; known {
		return bytes
	}
	return b.rate / float64(len(b.bytes)+1)
}

func (b *budgets) charge(scope Scope, size uint64) {
	if b.bytes == nil {
		b.bytes = map[Scope]float64{}
	}
	b.bytes[scope] = b.left(scope) - float64(size)
}
