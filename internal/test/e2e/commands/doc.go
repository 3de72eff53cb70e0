// Package commands tests, on real processes and a store of plain files, that
// placerctl changes nothing that its operator did not ask for.
package commands
