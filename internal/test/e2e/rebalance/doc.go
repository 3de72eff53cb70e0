// Package rebalance tests and measures rebalancing with the built programs as
// separate processes, and the recipes in docs/operations.md.
package rebalance
