package ascii

import (
	"encoding/json"
	"testing"
)

func TestMarshalJSONEscapesOnlyWhatIsNotVisible(t *testing.T) {
	for text, want := range map[string]string{
		"":                                `""`,
		"café 日本 שלום 🍒":                  `"café 日本 שלום 🍒"`,
		"\x1b\x7f\u0085\u009b2J":          `"\u001b\u007f\u0085\u009b2J"`,
		"a\u202eb\u2066c\u200f\u061c":     `"a\u202eb\u2066c\u200f\u061c"`,
		"\\\u202e\u2028\ufeff\U000e0041é": `"\\\u202e\u2028\ufeff\udb40\udc41é"`,
	} {
		got, err := MarshalJSON(text)
		var decoded string
		if err != nil || string(got) != want || json.Unmarshal(got, &decoded) != nil || decoded != text {
			t.Errorf("%+q gave %s and %v, which decodes to %+q", text, got, err, decoded)
		}
	}
}
