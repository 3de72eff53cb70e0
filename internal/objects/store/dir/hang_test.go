package dir

import (
	"context"
	"errors"
	"os"
	"testing"
	"testing/synctest"

	"github.com/placer/placer/internal/objects/store"
	"github.com/placer/placer/internal/objects/store/stream"
)

func TestAChangeThatHangsIsUnansweredOrNeverHappens(t *testing.T) {
	s := New(t.TempDir())
	for _, hangsInside := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var c change
			thaw, happened := make(chan struct{}), false
			_, err := inTop(t.Context(), s, func(_ context.Context, _ *stream.Watchdog, top *os.Root) (int, error) {
				if !hangsInside {
					<-thaw
				}
				return 0, c.apply(top, func() error {
					<-thaw
					happened = true
					return nil
				})
			})
			err = c.outcome(err)
			close(thaw)
			synctest.Wait()
			if !errors.Is(err, stream.ErrStalled) || errors.Is(err, store.ErrUnanswered) != hangsInside || happened != hangsInside || s.abandoned.Load() != 0 {
				t.Errorf("hanging inside=%t gives %v, and happened=%t", hangsInside, err, happened)
			}
		})
	}
}
