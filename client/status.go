package client

import (
	"fmt"

	"google.golang.org/grpc/codes"

	"github.com/placer/placer/internal/each"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// Status is the outcome of a write for one key.
type Status string

// The outcomes of writes.
const (
	// Reserved: the key is new. Upload it, then commit.
	Reserved Status = "reserved"
	// Pending: it was reserved before, by a writer that may have died, or all its
	// copies are in doubt. Upload it too, then commit.
	Pending Status = "pending"
	// Exists: it is stored already.
	Exists Status = "exists"
	// Conflict: the key is known with another size, or other bytes.
	Conflict Status = "conflict"
	// Placed: it is recorded as stored.
	Placed Status = "placed"
	// Committed: it is stored, by this call or an earlier one.
	Committed Status = "committed"
	// Stale: that generation is over, so reserve again. For an import, the list may be stale.
	Stale Status = "stale"
	// Deleted: the record is gone.
	Deleted Status = "deleted"
	// Missing: there was no such record, or no such copy.
	Missing Status = "missing"
	// Used: it was spared, as it was written or hit since the given epoch.
	Used Status = "used"
	// Imported: a record or a holder was added.
	Imported Status = "imported"
	// Forgotten: the node no longer counts as a holder.
	Forgotten Status = "forgotten"
	// Confirmed: the copy now counts towards what the cluster survives.
	Confirmed Status = "confirmed"
	// Refused: nothing was recorded. The method also returns an error that says why.
	Refused Status = "refused"
)

var statuses = [...]Status{
	placerv1.Status_STATUS_RESERVED:  Reserved,
	placerv1.Status_STATUS_PENDING:   Pending,
	placerv1.Status_STATUS_EXISTS:    Exists,
	placerv1.Status_STATUS_CONFLICT:  Conflict,
	placerv1.Status_STATUS_PLACED:    Placed,
	placerv1.Status_STATUS_COMMITTED: Committed,
	placerv1.Status_STATUS_STALE:     Stale,
	placerv1.Status_STATUS_DELETED:   Deleted,
	placerv1.Status_STATUS_MISSING:   Missing,
	placerv1.Status_STATUS_USED:      Used,
	placerv1.Status_STATUS_IMPORTED:  Imported,
	placerv1.Status_STATUS_FORGOTTEN: Forgotten,
	placerv1.Status_STATUS_CONFIRMED: Confirmed,
}

// lookUp gives the zero value for a number that only a later release knows.
func lookUp[Number ~int32, Word any](table []Word, n Number) (word Word) {
	if n >= 0 && int(n) < len(table) {
		word = table[n]
	}
	return word
}

// Outcome is what happened to one key.
type Outcome struct {
	Key    string
	Status Status
	// Reason explains a Conflict, a refusal, or what is in doubt about an import.
	Reason string
}

// refusals turns the first refused key of a call into an error.
type refusals struct{ first error }

func (r *refusals) status(key string, s placerv1.Status, reason string) Status {
	if status := lookUp(statuses[:], s); status != "" {
		return status
	}
	if r.first == nil {
		code := codes.Unavailable
		if s == placerv1.Status_STATUS_FULL {
			code = codes.ResourceExhausted
		}
		r.first = &failure{code: code, message: fmt.Sprintf("key %q: %s", key, reason)}
	}
	return Refused
}

func outcomes(results []*placerv1.KeyStatus, err error) ([]Outcome, error) {
	if err != nil {
		return nil, err
	}
	var refused refusals
	out := each.Map(results, func(r *placerv1.KeyStatus) Outcome {
		return Outcome{r.GetKey(), refused.status(r.GetKey(), r.GetStatus(), r.GetReason()), r.GetReason()}
	})
	return out, refused.first
}
