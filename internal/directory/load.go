package directory

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/etcdlog"
	"github.com/placer/placer/internal/format"
	"github.com/placer/placer/placement"
)

const damageMemory = 5 * time.Second

// unreadable reports whether err says that a log is damaged, or is from a newer release.
func unreadable(err error) bool {
	return errors.Is(err, etcdlog.ErrDamaged) || errors.Is(err, format.ErrNewer)
}

func (h *Home) needsLoad(p *partition, view *cluster.View) bool {
	return p.contents == nil || p.stale || p.era != view.Era || uint64(standing(p.contents.head.Position, view)) < h.Neighbours.Seen(p.id)
}

// load brings p up to date with etcd, or fails its calls, and then releases it.
func (h *Home) load(ctx context.Context, p *partition) {
	defer h.release(p, nil)
	view := h.Registry.View()
	if time.Now().Before(p.damageUntil) && p.era == view.Era {
		h.fail(p, p.damage)
		return
	}
	h.loadSlots <- struct{}{}
	defer func() { <-h.loadSlots }()

	if p.contents == nil || p.era != view.Era {
		p.contents, p.era = newContents(p.id, view.Topology), view.Era
	}
	err := h.read(ctx, view, p.log, p.contents)
	p.stale = err != nil
	if err == nil {
		h.Neighbours.Publish(p.id, uint64(standing(p.contents.head.Position, view)), p.contents.nodeBytes())
		return
	}
	if unreadable(err) {
		if p.damage == nil || p.damage.Error() != err.Error() {
			h.Log.Error("a partition is unavailable", "error", err)
		}
		p.damage, p.damageUntil = err, time.Now().Add(damageMemory)
	}
	h.fail(p, err)
}

// read brings c up to the log's head, and makes the node refuse its etcd
// if that has lost writes which the node has seen.
func (h *Home) read(ctx context.Context, view *cluster.View, log etcdlog.Log, c *contents) (err error) {
	seen := h.Neighbours.Seen(c.partition) // before reading, so that the head cannot rightly be lower
	var lent etcdlog.Loan
	c.head, lent, err = log.Read(ctx, c.head, c)
	c.loan = nil
	if lent.Made() {
		c.loan = &loan{Loan: lent, journal: h.journals.found(lent.Journal)}
	}
	if err == nil && uint64(standing(c.head.Position, view)) < seen {
		err = fmt.Errorf("%w: it ends at position %d, and was seen at %d", etcdlog.ErrDiverged, c.head.Position, seen)
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, etcdlog.ErrDiverged):
		// An etcd that is empty or another cluster's deserves that clearer message.
		if _, err := h.refresh(ctx); err != nil {
			return err
		}
		return h.Registry.Refuse(view.Era, fmt.Sprintf("partition %d: %v", c.partition, err))
	case unreadable(err):
		return fmt.Errorf("partition %d: %w", c.partition, err)
	default:
		return h.etcdError(err)
	}
}

// ReadFresh reads a partition from etcd, whatever is in memory, for an audit.
func (h *Home) ReadFresh(ctx context.Context, p placement.Partition) (*Snapshot, error) {
	c := newContents(p, h.Registry.View().Topology)
	if err := h.read(ctx, h.Registry.View(), h.partitions[p].log, c); err != nil {
		return nil, err
	}
	view, err := h.refresh(ctx) // after the log, so that it has every node that the log names
	if err != nil {
		return nil, err
	}
	return c.snapshot(view, ""), nil
}
