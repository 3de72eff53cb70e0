// Package ownetcd tests nodes on an etcd that an operator runs: with its default settings, and behind a slow network.
package ownetcd
