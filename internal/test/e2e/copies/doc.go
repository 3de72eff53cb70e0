// Package copies tests, on the built programs and real files, that no copy is
// dropped on a record's word.
package copies
