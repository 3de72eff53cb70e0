// Package namespaces tests, on real processes, each namespace's own copies, disks and quota, and its removal.
package namespaces
