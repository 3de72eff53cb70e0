package rebalance

// LimitMovesKept lowers maxMovesKept for this node.
func (r *Rebalancer) LimitMovesKept(moves int) {
	r.Dispatcher.mu.Lock()
	defer r.Dispatcher.mu.Unlock()
	r.Dispatcher.movesKept = moves
}

// LimitLanes lowers the number of tasks in a lane of this node.
func (r *Rebalancer) LimitLanes(tasks int) { r.Dispatcher.laneTasks.Store(int64(tasks)) }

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
