//go:build unix

package testproc

import (
	"errors"
	"flag"
	"strconv"
	"testing"
)

// RunInParallel is a TestMain for tests that mostly wait for their processes. It
// runs n of them at a time however few cores there are, unless -parallel is given.
func RunInParallel(m *testing.M, n int) {
	if err := flag.Set("test.parallel", strconv.Itoa(n)); err != nil {
		panic(err)
	}
	m.Run()
}

// Check ends the test if there is any error.
func Check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// Must returns value, and panics if there is an error.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
