package main

import (
	"errors"
	"strings"
	"testing"

	"github.com/rs/zerolog"
)

func TestLogEscapesWhatIsNotVisible(t *testing.T) {
	const text = "a\u009b\u202ez"
	for _, format := range []string{"json", "console"} {
		var out strings.Builder
		log := newLogger(&out, format, zerolog.InfoLevel)
		log.Info().Str("text", text).Strs("list", []string{text}).Err(errors.New(text)).Int("count", 77).Bool("on", true).Msg(text)
		if line := out.String(); strings.Count(line, `a\u009b\u202ez`) != 4 || !strings.Contains(line, "77") || strings.Contains(line, "%!") {
			t.Errorf("%s gave %+q", format, line)
		}
	}
}
