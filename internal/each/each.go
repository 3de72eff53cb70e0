// Package each applies a function to the elements of a slice.
package each

// Map returns f of each element, in order. The result is never nil.
func Map[In, Out any](in []In, f func(In) Out) []Out {
	out := make([]Out, len(in))
	for i, v := range in {
		out[i] = f(v)
	}
	return out
}
