package cluster

// Ailment is what is wrong with a node. Nodes send the numbers to each other.
type Ailment uint8

// The ailments.
const (
	Healthy Ailment = iota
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

// Sick reports whether the node runs, but should be spared new copies.
func (h Health) Sick() bool { return h.Ailment != Healthy && h.Ailment != Silent }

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

// Health returns how a member is doing.
func (g *Gossip) Health(m *Member) Health {
	if !g.Running(m) {
		return Health{Ailment: Silent}
	}
	if _, _, diskGone := g.loads.of(m); diskGone {
		return Health{Failed, "it has lost its watched disk"}
	}
	return Health{}
}
