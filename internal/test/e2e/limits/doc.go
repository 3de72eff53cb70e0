// Package limits tests real nodes past their limits, and what work costs below them.
package limits
