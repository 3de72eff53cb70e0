//go:build unix && long

package security_test

import (
	"testing"

	"github.com/placer/placer/internal/test/testproc"
)

func TestMain(m *testing.M) { testproc.RunInParallel(m, 6) }
