package clientcmd

import (
	"image"
	"image/color"
	"strings"
	"testing"

	qr "github.com/piglig/go-qr"
)

func TestTheDrawnCodeScansAsTheLink(t *testing.T) {
	const link, scale = "https://media.example.com/s/00112233445566778899aabbccddeeff#AAECAwQFBgcICQoLDA0ODw", 4
	var drawn strings.Builder
	if err := drawQR(&drawn, link); err != nil {
		t.Fatal(err)
	}
	lines := strings.Split(strings.TrimSuffix(drawn.String(), "\n"), "\n")
	side := len([]rune(lines[0])) * scale
	picture := image.NewGray(image.Rect(0, 0, side, side))
	for y := range side {
		for x := range side {
			if dark := []string{"▀█", "▄█"}[y/scale%2]; !strings.ContainsRune(dark, []rune(lines[y/scale/2])[x/scale]) {
				picture.Set(x, y, color.White)
			}
		}
	}
	if got, err := qr.Decode(picture); got != link {
		t.Errorf("got %q, %v", got, err)
	}
}
