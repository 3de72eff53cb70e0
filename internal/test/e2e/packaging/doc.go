// Package packaging tests what deploy/ and the Dockerfile make. The tests are
// slow and need Linux, so they have a build tag:
//
//	go test -tags packaging ./internal/test/e2e/packaging
//
// A test that lacks a program, or root, is skipped with a message. With
// PLACER_TEST_NO_SKIP set, it fails instead.
package packaging
