package throttle

import (
	"testing"
	"time"

	"github.com/drupe-cache/drupe/cache/internal/index"
)

func TestEvictionTakesSmallStepsOnlyWhileReadersAreMany(t *testing.T) {
	var p Throttle
	endSlices := func(count, reads int) int {
		for range count {
			for range reads {
				p.CountRead()
			}
			p.resumed = time.Time{}
			p.Yield()
		}
		return p.StepSize()
	}
	if few, many, fewAgain := endSlices(10, busyReads-1), endSlices(1, busyReads), endSlices(10, 0); few != index.StepSize || many != throttledStepSize || fewAgain != index.StepSize {
		t.Errorf("the steps are %d, %d and %d", few, many, fewAgain)
	}
}
