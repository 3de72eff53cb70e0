//go:build unix

package e2e

import (
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestMain(m *testing.M) { testproc.RunInParallel(m, 6) }
