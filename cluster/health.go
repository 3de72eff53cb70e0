package cluster

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"time"

	"github.com/placer/placer/internal/format/varint"
	"github.com/placer/placer/internal/wait"
	"github.com/placer/placer/placement"
)

const (
	// healthPoll is how often a call that takes long looks at its peer's health.
	healthPoll = 250 * time.Millisecond
	// longestReason keeps a node's metadata under memberlist's 512 bytes.
	longestReason = 400
)

// Ailment is what is wrong with a node. Nodes send the numbers to each other.
type Ailment uint8

// The ailments.
const (
	Healthy Ailment = iota
	// Shared means that the node's disk has failed, but so have most nodes' disks. The cause is then
	// a common one, and there is nowhere better to go, so the node is used like a healthy one.
	Shared
	// Reported means that writers keep failing to upload to the node's store.
	Reported
	// Slow means that the node's process or disk is far slower than most others'.
	Slow
	// Failed means that the node's disk hangs, gives errors, or has gone. Like a silent
	// node, it is not alive, and is marked as down after down-after.
	Failed
	// Silent means that gossip has given the node's process up.
	Silent
)

// Health is how a node is doing. It may propose a change, and never permits one.
type Health struct {
	Ailment Ailment
	// Reason says why the node is sick, as a clause such as "its disk has hung".
	Reason string
}

// Sick reports whether the node runs, but something is wrong with it.
func (h Health) Sick() bool { return h.Ailment != Healthy && h.Ailment != Silent }

// IsAboutStore reports whether the node's own check has found the fault in its attached store.
func (h Health) IsAboutStore() bool { return strings.HasPrefix(h.Reason, "its "+subject(true)) }

// State returns the word that status shows.
func (h Health) State() string {
	switch h.Ailment {
	case Healthy:
		return "healthy"
	case Silent:
		return "silent"
	default:
		return "sick"
	}
}

// Responsive reports whether calls to the node can be expected to come back soon.
func (h Health) Responsive() bool { return h.Ailment < Slow }

// bulletin is what a node tells all others about itself, as its metadata in memberlist.
type bulletin struct {
	Health
	// delay is about the longest that its process or disk has lately kept anything waiting.
	delay time.Duration
}

func (b bulletin) encode() []byte {
	meta := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(b.Ailment)), uint64(b.delay.Milliseconds()))
	return append(meta, b.Reason[:min(len(b.Reason), longestReason)]...)
}

// decodeBulletin takes a node that says nothing readable to be healthy.
func decodeBulletin(meta []byte) bulletin {
	r := varint.NewReader(meta)
	ailment, delay := r.Uint32(), time.Duration(r.Uint32())*time.Millisecond
	reason := strings.ToValidUTF8(string(r.Rest()), "")
	if ailment > uint32(Failed) {
		return bulletin{}
	}
	return bulletin{Health{Ailment(ailment), reason}, delay}
}

// bulletins returns each running node's, by identity. What ails most nodes has a common cause,
// so none of them is spared for it. The caller must hold g.mu, and must not change the result.
func (g *Gossip) bulletins() map[string]bulletin {
	if g.latest != nil {
		return g.latest
	}
	g.latest = map[string]bulletin{}
	for identity, processes := range g.processes {
		for _, process := range processes {
			// The process from before a restart may have been sick.
			if b, known := g.latest[identity]; !known || decodeBulletin(process.Meta).Ailment < b.Ailment {
				g.latest[identity] = decodeBulletin(process.Meta)
			}
		}
	}
	discountCommonAilments(g.latest)
	return g.latest
}

func discountCommonAilments(all map[string]bulletin) {
	var sick, failed int
	for _, b := range all {
		if b.Sick() {
			sick++
		}
		if b.Ailment == Failed {
			failed++
		}
	}
	for identity, b := range all {
		switch {
		case b.Ailment == Failed && 2*failed > len(all):
			b.Ailment = Shared
		case b.Ailment != Failed && 2*sick > len(all):
			b.Health = Health{}
		}
		all[identity] = b
	}
}

// Health returns how a member is doing.
func (g *Gossip) Health(m *Member) Health {
	if !g.Running(m) {
		return Health{Ailment: Silent}
	}
	if _, _, diskGone := g.loads.of(m); diskGone {
		return Health{Failed, "it has lost its watched disk"}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.bulletins()[m.Identity].Health
}

// Load returns a member's load, and whether it can take more.
func (g *Gossip) Load(m *Member) placement.Load {
	recorded, foreign, _ := g.loads.of(m)
	health := g.Health(m)
	return placement.Load{Bytes: recorded + foreign, Alive: health.Ailment < Failed, Sick: health.Sick() && health.Ailment != Shared}
}

// WhileResponsive returns a context for a call to a member that another node could
// take over. If the call lasts, and the member is or becomes slow, failed or silent,
// the context ends with the reason as its cause.
func (g *Gossip) WhileResponsive(ctx context.Context, m *Member) (context.Context, context.CancelFunc) {
	return g.until(ctx, m, Slow)
}

// WhileAlive is [Gossip.WhileResponsive] for a call that must wait for a slow member.
func (g *Gossip) WhileAlive(ctx context.Context, m *Member) (context.Context, context.CancelFunc) {
	return g.until(ctx, m, Failed)
}

// until returns a context that ends when a member has an ailment, or a worse one.
func (g *Gossip) until(ctx context.Context, m *Member, ailment Ailment) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	watch := time.AfterFunc(healthPoll, func() {
		for range wait.Every(ctx, healthPoll) {
			if health := g.Health(m); health.Ailment >= ailment {
				cancel(errors.New(cmp.Or(health.Reason, "it has stopped answering")))
			}
		}
	})
	return ctx, func() {
		watch.Stop()
		cancel(nil)
	}
}
