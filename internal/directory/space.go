package directory

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/placer/placer/internal/units"
)

// Past its quota etcd refuses every put, and a delete here is a put. So new
// records stop early, while deletes and rewrites still fit.
const (
	warnAtPercent   = 65
	refuseAtPercent = 80
)

// space is how full etcd was a moment ago.
type space struct{ used, quota atomic.Uint64 }

func (s *space) above(percent uint64) error {
	used, quota := s.used.Load(), s.quota.Load()
	if quota == 0 || used*100 < quota*percent {
		return nil
	}
	return fmt.Errorf("etcd holds %s of its %s quota, and takes no new records past %d%%: delete objects, compact etcd's history, or raise its quota",
		units.FormatSize(used), units.FormatSize(quota), refuseAtPercent)
}

func (s *space) refusal() error { return s.above(refuseAtPercent) }

// SpaceWarning says so if etcd is filling up.
func (h *Home) SpaceWarning() error { return h.space.above(warnAtPercent) }

func (h *Home) watchSpace(ctx context.Context) {
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		endpoints := h.Etcd.Endpoints()
		attempt, cancel := context.WithTimeout(ctx, upkeepInterval)
		status, err := h.Etcd.Status(attempt, endpoints[turn%len(endpoints)])
		cancel()
		if err == nil {
			quota := h.EtcdQuota
			if status.DbSizeQuota > 0 { // etcd reports it from 3.6 on
				quota = uint64(status.DbSizeQuota)
			}
			h.space.used.Store(uint64(status.DbSizeInUse))
			h.space.quota.Store(quota)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
