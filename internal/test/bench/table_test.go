//go:build linux

package bench

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
)

// target is an upper or a lower bound on a figure.
type target struct {
	bound  float64
	isMost bool
}

func atLeast(bound float64) target { return target{bound, false} }
func atMost(bound float64) target  { return target{bound, true} }

func (t target) metBy(figure float64) bool {
	return t.isMost && figure <= t.bound || !t.isMost && figure >= t.bound
}

func (t target) String() string {
	return fmt.Sprint(map[bool]string{false: "at least ", true: "at most "}[t.isMost], t.bound)
}

// table gathers the figures of all parts, to be printed together.
type table struct{ rows []string }

// add appends a row, and fails the benchmark if the figure misses its target. basis and args
// format the row's last column.
func (t *table) add(b *testing.B, what string, figure float64, goal target, basis string, args ...any) {
	b.ReportMetric(0, "ns/op")
	status := "met"
	if !goal.metBy(figure) {
		status = "MISSED"
		b.Fail()
	}
	t.rows = append(t.rows, fmt.Sprintf("%s\t%.2f\t%v\t%s\t", what, figure, goal, status)+fmt.Sprintf(basis, args...))
}

func (t *table) String() string {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, "Work\tFigure\tTarget\t\tMedians")
	fmt.Fprintln(columns, strings.Join(t.rows, "\n"))
	_ = columns.Flush()
	return text.String()
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// interleavedMedians calls the measures in rotation, runCount times each, and returns the median
// of each. A drift in the machine's speed then affects them all alike.
func interleavedMedians(runCount int, measures ...func() float64) []float64 {
	runs, medians := make([][]float64, len(measures)), make([]float64, len(measures))
	for range runCount {
		for i, measure := range measures {
			runs[i] = append(runs[i], measure())
			medians[i] = median(runs[i])
		}
	}
	return medians
}
