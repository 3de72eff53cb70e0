// Package reference writes docs/reference, from the commands' help and from the
// comments in the .proto files. After changing either, run:
//
//	go generate ./internal/cli/reference
package reference

//go:generate ../../../proto/generate.sh
//go:generate go test ../../../cmd/placer ../ctl -run Reference -update
