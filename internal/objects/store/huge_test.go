//go:build unix && long

package store_test

import (
	"hash/crc32"
	"io"
	"runtime"
	"testing"

	"github.com/placer/placer/internal/test/storeservers"
)

func init() { long = true }

func TestHugeFileTakesLittleMemory(t *testing.T) {
	const size = 1 << 30
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	t.Run("on", func(t *testing.T) {
		onEveryServer(t, func(t *testing.T, server *storeservers.Server) {
			r := newRig(t, server, "")
			sent, received := crc32.NewIEEE(), crc32.NewIEEE()
			r.check(r.store.Put(t.Context(), "huge", size, io.TeeReader(noise(), sent)))
			body, total, err := r.store.Get(t.Context(), "huge", 0, 0)
			r.check(err)
			n, err := io.Copy(received, body)
			r.check(err, body.Close(), r.delete("huge"))
			if n != size || total != size || sent.Sum32() != received.Sum32() {
				t.Errorf("%d bytes of %d came back, with the sum %x for %x", n, total, received.Sum32(), sent.Sum32())
			}
		})
	})
	// This counts garbage too, so it does not depend on when the collector runs.
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > size/4 {
		t.Errorf("the drivers together allocated %d MiB", allocated>>20)
	}
}
