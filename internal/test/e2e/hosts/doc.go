// Package hosts tests, on real processes, that copies land on disks that do not fail together.
package hosts
