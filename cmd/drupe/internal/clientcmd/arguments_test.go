package clientcmd

import (
	"testing"
	"time"
)

func TestLifetimeForms(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "30m": 30 * time.Minute, "1.5h": 90 * time.Minute, "7d": 7 * day, "2w": 14 * day, "1d12h": 36 * time.Hour,

		"": 0, "7": 0, "0s": 0, "0.5s": 0, "-1h": 0, "1M": 0, "1mo": 0, "500ms": 0, "1.2.3d": 0, "d": 0, "9999999999999w9999999999999w": 0,
	} {
		var got lifetime
		if err := got.UnmarshalText([]byte(text)); time.Duration(got) != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %v, %v", text, time.Duration(got), err)
		}
	}
}
