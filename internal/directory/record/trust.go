package record

import (
	"slices"

	"github.com/placer/placer/placement"
)

// Trust is how sure placer is that a node has its copy.
type Trust uint8

// The degrees of trust, from most to least. Their numbers are stored.
const (
	// Confirmed copies were written or checked by a writer, a mover or an inventory.
	Confirmed Trust = iota
	// Unconfirmed copies were imported, or their node has come back from being down.
	// They serve reads and dedup hits, and justify no drop.
	Unconfirmed
	// Doubted copies may well be gone: their disk has gone back in time, or they
	// come from a list that may be stale. They give no dedup hit either.
	Doubted
	// Rewriting copies are doubted ones that a writer has been told to upload
	// again. Its commit confirms them.
	Rewriting
)

// Claim is a copy that is not [Confirmed].
type Claim struct {
	Node  placement.NodeID
	Trust Trust
}

// Trust returns that of a holder's copy, or of one that is on its way or awaits its drop.
func (r *Record) Trust(node placement.NodeID) Trust {
	for _, c := range r.Claims {
		if c.Node == node {
			return c.Trust
		}
	}
	return Confirmed
}

// SetTrust changes what [Record.Trust] returns.
func (r *Record) SetTrust(node placement.NodeID, trust Trust) {
	r.Claims = slices.DeleteFunc(r.Claims, func(c Claim) bool { return c.Node == node })
	if trust != Confirmed {
		r.Claims = append(r.Claims, Claim{node, trust})
	}
}

// BestTrust returns that of the most trusted holder. There must be one.
func (r *Record) BestTrust() Trust {
	best := Rewriting
	for _, id := range r.Holders {
		best = min(best, r.Trust(id))
	}
	return best
}
