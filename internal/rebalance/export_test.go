package rebalance

// KeepInWaiting lowers movesInWaiting for this node.
func (r *Rebalancer) KeepInWaiting(moves int) {
	r.dispatcher.mu.Lock()
	defer r.dispatcher.mu.Unlock()
	r.dispatcher.inWaiting = moves
}

// MovesKept counts the planned moves that this node has in memory.
func (r *Rebalancer) MovesKept() (n int) {
	r.dispatcher.mu.Lock()
	defer r.dispatcher.mu.Unlock()
	for _, q := range r.dispatcher.queues {
		for _, l := range q.lanes {
			for _, planned := range l.planned {
				n += len(planned.moves)
			}
		}
	}
	return n
}
