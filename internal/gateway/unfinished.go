package gateway

import (
	"sync"
	"time"
)

const (
	// A failed POST is remembered for this long from its start.
	unfinishedFor = time.Hour
	maxUnfinished = 4096
)

// unfinishedPosts remembers the POSTs that have not succeeded. restic follows
// each with a DELETE, to remove a partial file. Here there never is one, so that
// DELETE could only remove a good file: above all the config of a repository on
// which somebody ran "restic init" again during an outage.
type unfinishedPosts struct {
	mu    sync.Mutex
	posts map[target]unfinished
}

type unfinished struct {
	count  int
	latest time.Time
}

// begin is called before the outcome is known, as the client may give up first.
// It is not for locks: one that stayed would block a prune.
func (u *unfinishedPosts) begin(t target) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.posts == nil {
		u.posts = map[target]unfinished{}
	}
	if len(u.posts) >= maxUnfinished {
		oldest := t
		for other, p := range u.posts {
			if oldest == t || p.latest.Before(u.posts[oldest].latest) {
				oldest = other
			}
		}
		delete(u.posts, oldest)
	}
	u.posts[t] = unfinished{u.posts[t].count + 1, time.Now()}
}

func (u *unfinishedPosts) succeed(t target) {
	u.mu.Lock()
	defer u.mu.Unlock()
	// Only config is written by rivals, whose failures still count.
	if t.key == resticConfig {
		u.forgetOne(t)
	} else {
		delete(u.posts, t)
	}
}

// take reports whether a DELETE follows a failed POST.
func (u *unfinishedPosts) take(t target) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Since(u.posts[t].latest) > unfinishedFor {
		delete(u.posts, t)
		return false
	}
	u.forgetOne(t)
	return true
}

func (u *unfinishedPosts) forgetOne(t target) {
	if p := u.posts[t]; p.count > 1 {
		u.posts[t] = unfinished{p.count - 1, p.latest}
	} else {
		delete(u.posts, t)
	}
}
