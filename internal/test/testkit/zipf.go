package testkit

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Zipf returns length random numbers below count, where i is drawn in proportion to 1/(i+1)^skew.
// The standard library's generator takes only a skew above 1.
func Zipf(seed uint64, count int, skew float64, length int) []int {
	sums, total := make([]float64, count), 0.0
	for i := range sums {
		total += math.Pow(float64(i+1), -skew)
		sums[i] = total
	}
	random, trace := rand.New(rand.NewPCG(seed, 0)), make([]int, length)
	for i := range trace {
		trace[i], _ = slices.BinarySearch(sums, random.Float64()*total)
	}
	return trace
}
