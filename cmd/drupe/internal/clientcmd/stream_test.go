package clientcmd

import (
	"strings"
	"testing"
)

func TestWhatATerminalMayBeShown(t *testing.T) {
	for text, want := range map[string]bool{
		"": true, "grüße\t\ufffd\r\n": true, "\x1b[2J": false, "\u009b2J": false, "a\x00": false, "\xff": false, "true\rlie": false,
	} {
		if isPlainText(strings.NewReader(text)) != want {
			t.Errorf("%q: want %v", text, want)
		}
	}
}
