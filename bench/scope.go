package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
)

// scope stands in for a test, so that suites start processes as the tests do.
// It has the methods that package testproc uses, for one goroutine.
type scope struct {
	testing.TB
	// ctx ends before the cleanups run, as a test's does. outer ends when the run is interrupted.
	ctx, outer context.Context
	err        error
	cleanups   []func()
}

// within runs work, and then ends all that it started.
func within(ctx context.Context, work func(*scope) error) (err error) {
	inner, end := context.WithCancel(ctx)
	s := &scope{ctx: inner, outer: ctx}
	defer func() {
		cause := recover()
		end()
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
		if err = s.err; cause != nil && cause != s {
			panic(cause)
		}
	}()
	s.fail(work(s))
	return nil
}

func (s *scope) fail(err error) { s.err = errors.Join(s.err, err) }

func (s *scope) Helper()                  {}
func (s *scope) Context() context.Context { return s.ctx }
func (s *scope) Cleanup(f func())         { s.cleanups = append(s.cleanups, f) }
func (s *scope) Failed() bool {
	return s.err != nil && s.outer.Err() == nil && !errors.Is(s.err, errSkipped)
}
func (s *scope) Logf(format string, args ...any)   { fmt.Fprintf(os.Stderr, format+"\n", args...) }
func (s *scope) Error(args ...any)                 { s.fail(errors.New(fmt.Sprint(args...))) }
func (s *scope) Errorf(format string, args ...any) { s.fail(fmt.Errorf(format, args...)) }
func (s *scope) Fatal(args ...any)                 { s.Fatalf("%s", fmt.Sprint(args...)) }

func (s *scope) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	panic(s)
}

// errSkipped ends a suite that this machine cannot run. The other suites go on.
var errSkipped = errors.New("skipped")

func (s *scope) Skip(args ...any) { s.Fatalf("%w: %s", errSkipped, fmt.Sprint(args...)) }

func (s *scope) Skipf(format string, args ...any) { s.Skip(fmt.Sprintf(format, args...)) }

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "placer-bench-")
	if err != nil {
		s.Fatal(err)
	}
	s.Cleanup(func() { s.fail(os.RemoveAll(dir)) })
	return dir
}
