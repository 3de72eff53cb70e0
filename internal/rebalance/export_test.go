package rebalance

// LimitMovesKept lowers maxMovesKept for this node.
func (r *Rebalancer) LimitMovesKept(moves int) {
	r.Dispatcher.mu.Lock()
	defer r.Dispatcher.mu.Unlock()
	r.Dispatcher.movesKept = moves
}

// MovesKept counts the planned moves that this node has in memory.
func (r *Rebalancer) MovesKept() (n int) {
	r.Dispatcher.mu.Lock()
	defer r.Dispatcher.mu.Unlock()
	for _, q := range r.Dispatcher.queues {
		for _, l := range q.lanes {
			for _, planned := range l.planned {
				n += len(planned.moves)
			}
		}
	}
	return n
}
