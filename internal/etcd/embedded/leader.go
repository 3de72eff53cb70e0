package embedded

import (
	"context"
	"time"
)

const handOverTimeout = 3 * time.Second

// OtherURLs returns where the other members serve clients, as far as this one knows.
func (e *Etcd) OtherURLs() (urls []string) {
	for _, m := range e.etcd.Server.Cluster().Members() {
		if m.ID != e.etcd.Server.MemberID() && !m.IsLearner {
			urls = append(urls, m.ClientURLs...)
		}
	}
	return urls
}

// HandOver passes the leadership, if this member has it, to one whose name fit accepts.
// It returns that name, or "" if nothing changed. It cannot work while this member waits
// for its disk, but then it sends no heartbeats either, and the others elect a leader.
func (e *Etcd) HandOver(ctx context.Context, fit func(name string) bool) string {
	server := e.etcd.Server
	for _, m := range server.Cluster().Members() {
		if server.Leader() != server.MemberID() {
			break
		}
		if m.ID == server.MemberID() || m.IsLearner || !fit(m.Name) {
			continue
		}
		attempt, cancel := context.WithTimeout(ctx, handOverTimeout)
		err := server.MoveLeader(attempt, uint64(server.MemberID()), uint64(m.ID))
		cancel()
		if err == nil {
			return m.Name
		}
	}
	return ""
}
