//go:build linux

package bench

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// target is an upper or a lower bound on a figure. One with no bound is no target, and is always met.
type target struct {
	bound  float64
	isMost bool
	// unit is that of the bound and the figure, in the form that quantity takes. A ratio has none.
	unit string
}

func atLeast(bound float64) target { return target{bound: bound} }
func atMost(bound float64) target  { return target{bound: bound, isMost: true} }

func (t target) in(unit string) target { return target{t.bound, t.isMost, unit} }

func (t target) metBy(figure float64) bool {
	return t.isMost && figure <= t.bound || !t.isMost && figure >= t.bound
}

func (t target) String() string {
	switch {
	case t.bound == 0:
		return "None"
	case t.isMost:
		return fmt.Sprint("≤ ", t.bound, t.unit)
	}
	return fmt.Sprint("≥ ", t.bound, t.unit)
}

// quantity formats a number with thousands separators, and with decimals only if it is small. The
// unit follows as it is, so most units begin with a space.
func quantity(number float64, unit string) string {
	format := "%.0f%s"
	if number < 10 {
		format = "%.2f%s"
	} else if number < 100 {
		format = "%.1f%s"
	}
	return message.NewPrinter(language.English).Sprintf(format, number, unit)
}

// table gathers the figures of all parts, to be printed together in Markdown.
type table struct{ rows []string }

// add appends a row, whose cells are given in their order. If the figure misses its target, add
// sets it in bold and fails the benchmark.
func (t *table) add(b *testing.B, work, drupe, beside string, figure float64, goal target) {
	b.Helper()
	b.ReportMetric(0, "ns/op")
	shown := quantity(figure, goal.unit)
	if !goal.metBy(figure) {
		shown = "**" + shown + "**"
		b.Fail()
	}
	row := fmt.Sprintf("| %s | %s | %s | %s | %v |", work, drupe, beside, shown, goal)
	b.Log(row) // so that a run that is cut short still shows its figures
	t.rows = append(t.rows, row+"\n")
}

// addRatio appends a row whose figure is Drupe's measurement divided by a peer's.
func (t *table) addRatio(b *testing.B, work string, ours float64, peer string, theirs float64, unit string, goal target) {
	t.add(b, work, quantity(ours, unit), peer+" "+quantity(theirs, unit), ours/theirs, goal)
}

func (t *table) String() string {
	return "| Work | Drupe | Beside | Figure | Target |\n|---|---|---|---|---|\n" + strings.Join(t.rows, "")
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// medianOf returns the median of one figure of some runs.
func medianOf[Run any](runs []Run, figure func(Run) float64) float64 {
	var values []float64
	for _, run := range runs {
		values = append(values, figure(run))
	}
	return median(values)
}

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
