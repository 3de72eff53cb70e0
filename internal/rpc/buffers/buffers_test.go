package buffers

import "testing"

func TestABufferFitsWhateverWasGivenBefore(t *testing.T) {
	for n := 0; n < 300_000; n += 1 + n/37 {
		Give(make([]byte, 1, n+1))
		buffer := Take(n)
		if len(buffer) != n || 4*cap(buffer) > 5*n {
			t.Fatalf("for %d bytes, a buffer of %d with room for %d", n, len(buffer), cap(buffer))
		}
		Give(buffer)
	}
}

func TestNoTwoSizesShareAPool(t *testing.T) {
	sizes := map[any]int{}
	for n := smallest; n < 1<<30; n += n / 16 {
		size, pool := class(n)
		if other, used := sizes[pool]; size < n || used && other != size {
			t.Fatalf("%d bytes get %d, in the pool of %d", n, size, other)
		}
		sizes[pool] = size
	}
}
