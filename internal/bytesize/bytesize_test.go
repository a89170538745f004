package bytesize

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "100": 100 << 20, "0.5": 1 << 19, "5GB": 5 << 30, "1.5 gib": 3 << 29, "512k": 512 << 10, "7B": 7, "2TB": 2 << 40,
	} {
		if got, ok := Parse(text); !ok || got != want {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, ok, want)
		}
	}
	for _, text := range []string{"", "-1", "1,000", "1e3", "five", "5 XB", "GB", "0.1B", "9999999999PB", "NaN"} {
		if got, ok := Parse(text); ok {
			t.Errorf("Parse(%q) = %d, want a refusal", text, got)
		}
	}
}

func TestFormat(t *testing.T) {
	for size, want := range map[int64]string{0: "0 bytes", 1023: "1023 bytes", 1536: "1.5 KB", 10 << 30: "10 GB"} {
		if got := Format(size); got != want {
			t.Errorf("Format(%d) = %q, want %q", size, got, want)
		}
	}
}
