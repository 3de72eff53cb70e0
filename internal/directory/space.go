package directory

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/placer/placer/internal/etcd"
	"github.com/placer/placer/internal/host"
	"github.com/placer/placer/internal/host/room"
	"github.com/placer/placer/internal/units"
	"github.com/placer/placer/internal/wait"
)

// Past its quota etcd refuses every put, and a delete here is a put. So new
// records stop early, while deletes and checkpoints still fit.
const (
	refuseAtPercent = 80
	// warnPercentEarlier is also when logs begin to be kept lean.
	warnPercentEarlier    = 15
	checkpointUpToPercent = 95
)

// space is how full etcd was a moment ago.
type space struct {
	used, quota atomic.Uint64
	// file is what etcd holds against its quota: the bytes in use, and the holes between them.
	file       atomic.Uint64
	partitions uint64
	// logs is about how much of used is this cluster's logs. It is 0 if that is unknown.
	logs      atomic.Uint64
	compactor *etcd.Compactor
	// hidden means that etcd will not tell its size to this user.
	hidden atomic.Bool
	// These are the checkpoints allowed since the last look, and before it. A look
	// may have missed those, since etcd's figure lags.
	allowed, allowedBefore atomic.Uint64
}

// limit is the percentage at which new records stop. It is lower with few
// partitions, since a checkpoint needs room for a second copy of one.
func (s *space) limit() uint64 {
	return min(refuseAtPercent, (refuseAtPercent+5)*s.partitions/(s.partitions+1))
}

func (s *space) above(percent uint64) error {
	used, quota := s.used.Load(), s.quota.Load()
	if quota == 0 || used*100 < quota*percent {
		return nil
	}
	advice := s.advice(used)
	if s.fragmented() {
		advice = "its file is near the quota and has many holes, so defragment it; then " + advice
	}
	return fmt.Errorf("etcd holds %s of its %s quota, and takes no new records past %d%%: %s",
		units.FormatSize(used), units.FormatSize(quota), s.limit(), advice)
}

// advice tells records from history, since deleting objects only adds to that.
func (s *space) advice(used uint64) string {
	switch logs := s.logs.Load(); {
	case s.compactor.History().Reason == "":
		return "delete objects, or raise its quota"
	case logs > 0 && logs < used/2:
		return fmt.Sprintf("this cluster's records take only about %s, and the rest is history that has not been compacted, or other programs' keys, so %s",
			units.FormatSize(logs), etcd.CompactAdvice)
	default:
		return "compact its history, delete objects, or raise its quota"
	}
}

// noteLogs takes some partitions for all, since keys spread evenly.
func (s *space) noteLogs(some []Summary) {
	var sum uint64
	for _, summary := range some {
		sum += max(1, summary.logBytes)
	}
	s.logs.Store(sum * s.partitions / uint64(max(1, len(some))))
}

// fragmented is true of a file near its quota whose free space may be in holes
// too small for a checkpoint's parts. Writing one may grow it, and raise etcd's
// alarm. An embedded etcd defragments itself whenever this holds.
func (s *space) fragmented() bool {
	file, used, quota := s.file.Load(), s.used.Load(), s.quota.Load()
	return host.Crowded(file, used, quota) && file-used < quota/4
}

// refusal leaves each priority one more percent, since those writes lead to deletes.
func (s *space) refusal(priority room.Priority) error { return s.above(s.limit() + uint64(priority)) }

// EtcdHealth returns what this node last saw of etcd. It does not contact etcd.
func (h *Home) EtcdHealth() (health etcd.Health) {
	if counted := h.members.Load(); counted != nil {
		health = *counted
	}
	health.Used, health.Quota = h.space.used.Load(), h.space.quota.Load()
	health.SizeHidden, health.History = h.space.hidden.Load(), h.Compactor.History()
	return health
}

// Headroom is how many more bytes etcd may hold before new records are refused.
func (h *Home) Headroom() uint64 {
	limit := h.space.quota.Load() * h.space.limit() / 100
	return limit - min(limit, h.space.used.Load())
}

// SpaceWarning says so if etcd is filling up.
func (h *Home) SpaceWarning() error { return h.space.above(h.space.limit() - warnPercentEarlier) }

// allowCheckpoint reports whether a checkpoint of size bytes may be written now, and
// counts it if so. What it replaces stays until etcd compacts, and all partitions
// tend to be due together, on homes that do not talk. So when there is no room
// for all, each takes its chance, and together they ask for a quarter of the room.
func (s *space) allowCheckpoint(size uint64) bool {
	allowed := s.allowed.Load() + s.allowedBefore.Load()
	used := s.used.Load() + allowed
	ceiling := s.quota.Load() / 100 * checkpointUpToPercent
	if ceiling == 0 || size == 0 {
		return true
	}
	// The file must have room to grow by this checkpoint, and by another home's.
	if (s.fragmented() || allowed > 0) && s.file.Load()+allowed+2*size > s.quota.Load() {
		return false
	}
	if used+size > ceiling || rand.Uint64N(4*size*s.partitions) >= ceiling-used {
		return false
	}
	s.allowed.Add(size)
	return true
}

func (h *Home) watchSpace(ctx context.Context) {
	for n := range wait.Every(ctx, upkeepInterval) {
		endpoints := h.Etcd.Endpoints()
		h.lookAtSpace(ctx, endpoints[n%len(endpoints)])
	}
}

// lookAtSpace keeps the last figures if the endpoint does not answer.
func (h *Home) lookAtSpace(ctx context.Context, endpoint string) {
	ctx, cancel := context.WithTimeout(ctx, upkeepInterval)
	defer cancel()
	status, err := h.Etcd.Status(ctx, endpoint)
	if err == nil || etcd.Denied(err) {
		h.space.hidden.Store(err != nil)
	}
	if err != nil {
		return
	}
	quota := h.EtcdQuota
	if status.DbSizeQuota > 0 { // etcd reports it from 3.6 on
		quota = uint64(status.DbSizeQuota)
	}
	h.space.used.Store(uint64(status.DbSizeInUse))
	h.space.file.Store(uint64(status.DbSize))
	h.space.quota.Store(quota)
	h.space.allowedBefore.Store(h.space.allowed.Swap(0))
}
