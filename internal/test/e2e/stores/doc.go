// Package stores tests nodes with attached stores, on the built programs.
package stores
