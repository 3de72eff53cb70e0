// Package placerv1 is placer's gRPC API, generated from the .proto files beside
// it by proto/generate.sh. Most Go programs want package client instead.
package placerv1
