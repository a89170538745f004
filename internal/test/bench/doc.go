// Package bench holds the benchmarks of the built binary. Most fail if they miss a target.
// Begin with BenchmarkTargets, which measures all that docs/performance.md promises.
package bench
