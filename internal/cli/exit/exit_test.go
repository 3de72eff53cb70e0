package exit

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/placer/placer/client"
)

func TestCode(t *testing.T) {
	if got := Code(nil); got != 0 {
		t.Errorf("no error gave %d", got)
	}
	for err, want := range map[error]int{
		errors.New("missing"): 1, client.ErrBlocked: 1, syscall.ENOSPC: 1,
		Usagef("bad flag"): 2, client.ErrInvalid: 2,
		client.ErrUnavailable: 3, client.ErrFull: 3,
		context.Canceled: 130, syscall.EPIPE: 141,
	} {
		if got := Code(fmt.Errorf("wrapped: %w", err)); got != want {
			t.Errorf("%v gave %d, want %d", err, got, want)
		}
	}
}
