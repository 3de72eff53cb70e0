package api

import (
	"fmt"
	"slices"
	"strings"

	"github.com/placer/placer/cluster"
	"github.com/placer/placer/internal/directory/record"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/placement"
	placerv1 "github.com/placer/placer/proto/placer/v1"
)

// explanation puts a record into words. A record does not say how its holders
// came to be chosen, so the words are only ever about the present.
type explanation struct {
	*record.Record
	managed bool
	policy  placement.Policy
	// refusal is why a write would get no nodes now.
	refusal error
	view    *cluster.View
	// chosen is the holders or, if there are none, the nodes that a write would get now.
	candidates, chosen []placement.NodeID
	// held is the nodes that a write must avoid.
	held  []placement.NodeID
	nodes map[placement.NodeID]*placerv1.Node
}

func (e explanation) placed() bool { return len(e.Holders) > 0 }

// problem says why a stored object cannot be read now.
func (e explanation) problem() string {
	if e.State != record.Stored {
		return ""
	}
	if !e.placed() {
		return "no copy is left; write it again, or delete it"
	}
	var clauses []string
	for _, id := range e.Holders {
		n := e.nodes[id]
		if n.GetAlive() {
			return ""
		}
		clauses = append(clauses, n.GetName()+" "+ailment(n))
	}
	return "no live node has a copy: " + strings.Join(clauses, ", and ")
}

// ailment says what keeps a node from serving as it should, as a predicate. It is empty if nothing does.
func ailment(n *placerv1.Node) string {
	switch {
	case n.GetHealth() == "sick":
		return fmt.Sprintf("is sick (%s)", n.GetHealthReason())
	case n.GetState() == "down":
		return "is down"
	case !n.GetAlive():
		return "is not answering"
	default:
		return ""
	}
}

func (e explanation) verdict(id placement.NodeID) *placerv1.Verdict {
	v := &placerv1.Verdict{Node: e.nodes[id], Candidate: slices.Contains(e.candidates, id), Chosen: slices.Contains(e.chosen, id)}
	// A copy that is under way keeps other writes from its node too, but the key is going there.
	task := e.TaskOn(id)
	v.Held = !v.Chosen && slices.Contains(e.held, id) && (task == nil || task.Op != record.Copy)
	var clauses []string
	switch {
	case e.Holds(id):
		v.Trust, clauses = e.trust(id), e.holding(id)
	case v.Chosen && v.Candidate:
		clauses = []string{"would get it: among the least full"}
	case v.Chosen:
		clauses = []string{"would get it, though not a candidate: the candidates cannot take it"}
	case v.Held:
		clauses = []string{e.whyHeld(id)}
	case task != nil && task.Op == record.Copy:
		clauses = []string{"a copy to it has begun, and is not finished"}
	case e.placed() && task != nil:
		clauses = []string{"is a holder no more, and its copy is yet to be dropped"}
	case e.placed():
		clauses = []string{"not a holder: " + e.whyNot(id)}
	case v.Candidate:
		clauses = []string{"passed over: " + e.whyNot(id)}
	}
	if !e.placed() && task != nil && task.Op == record.Drop && !v.Held {
		clauses = append(clauses, "an earlier copy there is yet to be dropped")
	}
	v.Reason = strings.Join(clauses, "; ")
	return v
}

// trust is empty for a pending record, whose copies nobody has spoken for.
func (e explanation) trust(id placement.NodeID) string {
	switch trust := e.Trust(id); {
	case e.State != record.Stored:
		return ""
	case trust >= record.Doubted:
		return "doubted"
	case trust != record.Confirmed, e.Checksum != nil && e.view.Member(id).Unchecked():
		return "unconfirmed"
	default:
		return "confirmed"
	}
}

func (e explanation) holding(id placement.NodeID) []string {
	clauses := []string{map[string]string{
		"":            "is reserved for it, and no writer has committed the upload",
		"confirmed":   "holds it",
		"unconfirmed": "is recorded as a holder, but its copy is unconfirmed",
		"doubted":     "is recorded as a holder, but its copy is in doubt, and may be gone",
	}[e.trust(id)]}
	if e.Trust(id) == record.Rewriting {
		clauses = append(clauses, "a writer has been told to upload it again")
	}
	if trouble := ailment(e.nodes[id]); trouble != "" {
		clauses = append(clauses, "it "+trouble)
	}
	if !e.policy.Admits(e.nodes[id].GetClass()) {
		clauses = append(clauses, "it is not of class "+e.policy.Class+", so the copy has to move")
	} else if !slices.Contains(e.candidates, id) {
		clauses = append(clauses, "it is not a candidate")
	}
	for _, task := range e.Tasks {
		if task.Op == record.Confirm && task.Node == id {
			clauses = append(clauses, "a mover is to confirm the copy")
		} else if task.Op == record.Copy && task.Replaces == id {
			clauses = append(clauses, "the copy is moving to "+e.nodes[task.Node].GetName())
		}
	}
	return clauses
}

func (e explanation) whyHeld(id placement.NodeID) string {
	const start = "the key is held away from it, since a mover's task there "
	var open, failed bool
	for _, h := range e.Handouts {
		if h.Node == id {
			open, failed = open || h.Open(), failed || !h.Open()
		}
	}
	switch {
	case open:
		return start + `is unanswered; if that mover is gone for good, see "placerctl rebalance release --help"`
	case failed:
		return start + "has failed, and may still take effect; that ends once the task is done and pending-ttl has passed"
	default:
		return start + "is not finished"
	}
}

// whyNot says what speaks against a node now.
func (e explanation) whyNot(id placement.NodeID) string {
	n := e.nodes[id]
	switch used := n.GetBytes() + n.GetForeignBytes(); {
	case ailment(n) != "":
		return "it " + ailment(n)
	case n.GetState() != string(placement.Active):
		return "it is " + n.GetState()
	case e.managed && (n.GetDiskFull() || n.DiskRoom != nil && n.GetDiskRoom() < e.Size):
		return "its disk has no room"
	case used+e.Size > n.GetCapacity():
		return "it has no room"
	case len(e.chosen) == 0:
		return "too few other nodes can take a copy"
	}
	has := "has its copy on"
	if e.State != record.Stored || !e.placed() {
		has = "would have its copy on"
	}
	for _, other := range e.chosen {
		if other := e.nodes[other]; other.GetHost() == n.GetHost() && other.GetZone() == n.GetZone() {
			return fmt.Sprintf("host %s %s %s", n.GetHost(), has, other.GetName())
		}
	}
	rival := e.nodes[e.chosen[0]]
	for _, id := range e.chosen {
		other := e.nodes[id]
		if other.GetZone() == n.GetZone() {
			return fmt.Sprintf("zone %s %s %s", n.GetZone(), has, other.GetName())
		}
		if fill(other) > fill(rival) {
			rival = other
		}
	}
	return e.compare(n, rival)
}

// compare goes by the fills as they are shown, so that its words agree with the figures beside them.
func (e explanation) compare(n, rival *placerv1.Node) string {
	name, looksEqual := rival.GetName(), units.Percent(fill(n)) == units.Percent(fill(rival))
	switch {
	case !looksEqual && fill(n) > fill(rival):
		return "it is fuller than " + name + " now"
	case !looksEqual && e.placed():
		return "nothing rules it out, and it is emptier than " + name + " now"
	case e.placed():
		return "nothing rules it out, and it is about as full as " + name + " now"
	case !looksEqual:
		return "with this object, it would be no emptier than " + name
	case fill(n) == fill(rival) && e.Size == 0:
		return "it is as full as " + name + ", and a tie goes to the earlier candidate"
	default:
		return "it is about as full as " + name + ", and the exact bytes decide"
	}
}
