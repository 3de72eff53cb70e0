package directory

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/placement"
)

// Verb is what a request does to each of its keys. Nodes send the numbers to each other.
type Verb uint8

// The verbs.
const (
	Locate Verb = 1 + iota
	Reserve
	Commit
	Place
	Delete
	Import
	Forget
	// Have is a dedup hit or nothing. It is for managed objects.
	Have
	// Confirm says that a holder's store has the copy. It is for external objects.
	Confirm
	// Release deletes the record of a put if it is still pending under the item's generation.
	Release
	// Doubt says that a holder's attached store has other bytes than the record describes.
	Doubt
	// Discard has a file dropped from an attached store, unless the record accounts for it.
	Discard
)

// Repeatable reports whether a request may be sent again when its fate is unknown.
func (v Verb) Repeatable() bool { return v != Delete && v != Forget }

// MayCreate reports whether a late sending of a request could bring a deleted key back.
func (v Verb) MayCreate() bool { return v == Reserve || v == Place || v == Import }

// writes reports whether a request stores objects, or lets its writer rely on stored ones.
func (v Verb) writes() bool { return v.MayCreate() || v == Have }

// Status is the answer for one key. Nodes send the numbers to each other.
type Status uint8

// The statuses. The first four answer Locate; Missing also answers Delete and Forget.
const (
	Missing Status = 1 + iota
	Stored
	Pending
	Lost
	Reserved
	Exists
	Conflict
	Placed
	Committed
	Stale
	Deleted
	Used
	Imported
	Forgotten
	Full
	Unavailable
	// StaleToken means that nothing was done, since the request's fencing token is too low.
	StaleToken
	Confirmed
	// TryAgain means that nothing was done, and that the same request will get another answer in a moment.
	// For example, the home has used its share of a holder's room.
	TryAgain
)

// Request is one verb for many keys of a namespace.
type Request struct {
	Verb      Verb
	Namespace placement.Namespace
	Items     []Item
	// NoDrop and UnusedSince are for Delete.
	NoDrop      bool
	UnusedSince uint64
	// DryRun changes nothing.
	DryRun bool
	// Fresh is the operator's word that a list is not stale, for Import and Confirm, or that a last copy is gone, for an attached Forget.
	Fresh bool
	// Managed says that placer keeps the bytes. Locate and Delete serve both kinds without it.
	Managed bool
	// Attached says that the request is a node's own, about the attached stores of an external namespace.
	Attached bool
	// FencingToken, if set, voids the request once the cluster's is higher.
	FencingToken *uint64
}

// Item is a key, with whichever other fields the verb needs.
type Item struct {
	Key        placement.Key
	Size       uint64
	Generation record.Position
	// Nodes, in a Reserve, are those that have failed the writer.
	Nodes []placement.NodeID
	// Checksum is for a put. To reserve one, Generation may name a pending life to give up.
	Checksum []byte
	// BeforeFence, if not 0, makes a managed reserve or commit Stale once the map's collection fence has reached it.
	BeforeFence uint64
	// Priority is for a managed reserve.
	Priority room.Priority
}

// Result is the answer for one item.
type Result struct {
	Status     Status
	Size       uint64
	Generation record.Position
	Holders    []placement.NodeID
	// Doubted has a bit for each of Holders, which is set if that copy is in doubt.
	Doubted uint32
	// Checksum is nil unless the object is managed.
	Checksum []byte
	// ExternalChecksum is nil unless the object is external, and was put through placer.
	ExternalChecksum []byte
	// Reason explains Conflict, Full and Unavailable, and what is in doubt about an import.
	Reason string
}

// BestHolders leaves out the holders whose copies are in doubt, unless all are.
func (r Result) BestHolders() (best []placement.NodeID) {
	for i, id := range r.Holders {
		if r.Doubted&(1<<i) == 0 {
			best = append(best, id)
		}
	}
	if best == nil {
		return slices.Clone(r.Holders)
	}
	return best
}

// SHA256 returns whichever checksum the object has, or nil.
func (r Result) SHA256() []byte {
	if r.Checksum != nil {
		return r.Checksum
	}
	return r.ExternalChecksum
}

// operation is one verb applied to one record.
type operation struct {
	*Draft
	request *Request
	item    *Item
	r       *record.Record
	// claim is nil if no quota applies.
	claim   *claim
	changed bool
	reason  string
}

var verbs = [...]func(*operation) Status{
	Locate:  func(s *operation) Status { return StatusOf(s.r) },
	Reserve: (*operation).reserve,
	Commit:  (*operation).commit,
	Place:   (*operation).place,
	Delete:  (*operation).delete,
	Import:  (*operation).importCopies,
	Forget:  (*operation).forget,
	Confirm: (*operation).confirm,
}

// Apply runs a request. [Home.Edit] says what mapVersion is, and what holds after an error.
func (h *Home) Apply(ctx context.Context, request *Request) (results []Result, mapVersion uint64, err error) {
	results = make([]Result, len(request.Items))
	if mapVersion, err = h.ApplySome(ctx, request, Indexes(len(results)), results); err != nil {
		return nil, 0, err
	}
	return results, mapVersion, nil
}

// Indexes returns the numbers from 0 to n-1, for a caller that wants all of a request's items.
func Indexes(n int) []int32 {
	indexes := make([]int32, n)
	for i := range indexes {
		indexes[i] = int32(i)
	}
	return indexes
}

// ApplySome is [Home.Apply] for the items at some indexes, whose answers go to
// the same indexes. After an error, the caller must leave those alone.
func (h *Home) ApplySome(ctx context.Context, request *Request, indexes []int32, answers []Result) (mapVersion uint64, err error) {
	known := verbs[:]
	if request.Managed {
		known = managedVerbs[:]
	} else if request.Attached {
		known = attachedVerbs[:]
	}
	if int(request.Verb) >= len(known) || known[request.Verb] == nil {
		return 0, fmt.Errorf("this release does not know verb %d", request.Verb)
	}
	if slices.Contains([]Verb{Import, Forget, Confirm, Doubt, Discard}, request.Verb) {
		for _, item := range request.Items {
			if len(item.Nodes) == 0 {
				return 0, fmt.Errorf("the key %q comes without a node", item.Key)
			}
		}
	}
	view, err := h.checkKind(ctx, request)
	if err != nil {
		return 0, err
	}
	if mapVersion, err = h.applyWithinQuota(ctx, known[request.Verb], request, view, indexes, answers); err != nil {
		return 0, err
	}
	stored := func(i int32) bool {
		status := answers[i].Status
		return status == Committed || status == Placed || status == Imported && !request.DryRun
	}
	if (request.Verb == Commit || request.Verb == Place || request.Verb == Import) && slices.ContainsFunc(indexes, stored) {
		_ = h.fixKind(ctx, request.Namespace, request.kind()) // the records protect the kind until a later write gets this done
	}
	return mapVersion, nil
}

// applyWithinQuota is applyVerb with a claim on the namespace's quota, if the request needs one.
func (h *Home) applyWithinQuota(ctx context.Context, verb func(*operation) Status, request *Request, checked *cluster.View,
	indexes []int32, answers []Result,
) (mapVersion uint64, err error) {
	var c *claim
	if request.Verb == Reserve || request.Verb == Place { // an import records bytes that are there already
		c = h.quotas.open(request.Namespace, checked.Namespaces[request.Namespace])
	}
	if c == nil {
		return h.applyVerb(ctx, verb, request, checked, nil, indexes, answers)
	}
	defer c.close()
	// Only a first pass shows which keys are new, and so need a part of the quota.
	if mapVersion, err = h.applyVerb(ctx, verb, request, checked, c, indexes, answers); err != nil {
		return 0, err
	}
	if raised, err := h.raise(ctx, c); !raised {
		return mapVersion, err
	}
	rest := slices.DeleteFunc(slices.Clone(indexes), func(i int32) bool { return answers[i].Status != TryAgain })
	return h.applyVerb(ctx, verb, request, checked, c, rest, answers)
}

// applyVerb runs a verb on some of a request's items. The namespace's kind and quota were read under the view checked.
func (h *Home) applyVerb(ctx context.Context, verb func(*operation) Status, request *Request, checked *cluster.View, c *claim,
	indexes []int32, answers []Result,
) (mapVersion uint64, err error) {
	closed, awaited := checked.Namespaces[request.Namespace].Removal != "", false
	if closed && request.Verb == Import {
		if awaited, err = h.awaitsAdoption(ctx, checked.Map, request.Namespace); err != nil {
			return 0, err
		}
	}
	// Each result has its own stretch of one array, enough for the usual holders.
	width := h.Registry.View().Policy(request.Namespace, true).Copies
	holders := make([]placement.NodeID, width*len(indexes))
	return h.Edit(ctx, Edit{
		Namespace: request.Namespace,
		Keys:      len(indexes),
		Key:       func(n int) placement.Key { return request.Items[indexes[n]].Key },
		Prefetch: func(n int) byte {
			item, answer := &request.Items[indexes[n]], &answers[indexes[n]]
			return byte(item.Size) + byte(len(item.Checksum)) + byte(answer.Status) + byte(len(answer.Reason))
		},
		Once: !request.Verb.Repeatable(),
		Change: func(d *Draft, n int, r *record.Record) bool {
			s, i := &d.operation, indexes[n]
			if request.FencingToken != nil && *request.FencingToken < d.View.FencingToken {
				answers[i] = Result{Status: StaleToken}
				return false
			}
			if closed || d.View != checked {
				if answers[i] = namespaceRefusal(request, awaited, checked, d.View); answers[i].Status != 0 {
					return false
				}
			}
			*s = operation{Draft: d, request: request, item: &request.Items[i], r: r, claim: c}
			status := verb(s)
			answers[i] = Result{Status: status, Reason: s.reason}
			if r.Live() && status != Full && status != Unavailable && status != TryAgain {
				answers[i].Size, answers[i].Generation, answers[i].Checksum = r.Size, r.Generation, bytes.Clone(r.Checksum)
				answers[i].ExternalChecksum, answers[i].Doubted = bytes.Clone(r.ExternalChecksum), doubtedAmong(r)
				answers[i].Holders = append(holders[n*width:n*width:(n+1)*width], r.Holders...)
			}
			return s.changed && !request.DryRun
		},
	})
}

func doubtedAmong(r *record.Record) (bits uint32) {
	for _, c := range r.Claims {
		if i := slices.Index(r.Holders, c.Node); i >= 0 && c.Trust >= record.Doubted {
			bits |= 1 << i
		}
	}
	return bits
}

// namespaceRefusal refuses a write to a namespace that is being removed, or that
// may have changed since it was checked. Otherwise it returns the zero Result.
// The adoption that a removal awaits goes ahead, so that those copies are deleted too.
func namespaceRefusal(request *Request, awaited bool, checked, now *cluster.View) Result {
	was, entry := checked.Namespaces[request.Namespace], now.Namespaces[request.Namespace]
	switch {
	case !request.Verb.writes():
		return Result{}
	case entry.Removal == cluster.RemoveAll && !awaited:
		return Result{Status: Unavailable, Reason: fmt.Sprintf(`namespace %q is being removed; "placerctl namespace ls" shows how far that is`, request.Namespace)}
	case request.Verb.MayCreate() && (entry.Removal == cluster.RemoveIfEmpty || now.FirstEpoch != checked.FirstEpoch ||
		entry.Quota != was.Quota || entry.QuotaObjects != was.QuotaObjects):
		return Result{Status: TryAgain, Reason: "its namespace is being changed"}
	default:
		return Result{}
	}
}

// StatusOf returns what Locate says of a resolved record.
func StatusOf(r *record.Record) Status {
	switch {
	case r.State == record.Pending:
		return Pending
	case r.State != record.Stored:
		return Missing
	case len(r.Holders) == 0:
		return Lost
	default:
		return Stored
	}
}
