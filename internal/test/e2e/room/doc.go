// Package room tests real processes on disks and clusters that are full.
package room
