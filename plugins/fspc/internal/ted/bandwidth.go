package ted

import (
	"math"
	"strconv"
)

// Unreserved returns in bits per second what an IGP gives as bytes, by priority.
func Unreserved(bytes []float32) (bits [Priorities]uint64) {
	for priority := range min(len(bytes), Priorities) {
		if bytes[priority] > 0 {
			bits[priority] = nominalBits(bytes[priority])
		}
	}
	return bits
}

// nominalBits returns the rate that a float32 was most likely rounded from, so
// that a link of 100 Gb/s does not come out a little short of it.
func nominalBits(bytes float32) uint64 {
	shortest, _ := strconv.ParseFloat(strconv.FormatFloat(float64(bytes), 'e', -1, 32), 64)
	if shortest*8 >= 1<<64 {
		return math.MaxUint64
	}
	return uint64(shortest * 8)
}
