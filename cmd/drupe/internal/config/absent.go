package config

import (
	"fmt"
	"slices"
	"strings"
)

// absentFeature is a setting, known from Almond, for something that this version
// does not do. Ignoring one in silence could change who gets in or who pays.
type absentFeature struct {
	name string
	// lack completes "NAME is set, but".
	lack string
	// idle are the values that ask for nothing, and harmless those with which the
	// start goes on under a warning. Any other stops it.
	idle, harmless []string
}

// absentFeatures is given the names that are set, since FEATURE_PAID_ starts a whole family.
func absentFeatures(names []string) []absentFeature {
	off := []string{"off", "false", "no", "0"}
	public := []string{"public", "true", "on", "yes", "1"}
	const noPayments = "Drupe takes no payments"
	features := []absentFeature{
		{"ALMOND_CASHU_PAID", noPayments, nil, nil},
		{"ALMOND_ALLOWED_NPUBS", "Drupe calls it ALLOWED_NPUBS", nil, nil},
		{"ALMOND_UPLOAD_ACCESS", "Drupe calls it FEATURE_UPLOAD_ENABLED", nil, public},
		{"ALMOND_MIRROR_ACCESS", "Drupe calls it FEATURE_MIRROR_ENABLED", nil, public},
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if strings.HasPrefix(name, "FEATURE_PAID_") {
			features = append(features, absentFeature{name, noPayments, off, nil})
		}
	}
	return features
}

func (f absentFeature) check(from Sources) (warning string, refusal error) {
	text, origin := from.Lookup(f.name)
	if text = strings.ToLower(text); text == "" || slices.Contains(f.idle, text) {
		return "", nil
	}
	message := fmt.Sprintf("%s (from %s) is set, but %s", f.name, origin, f.lack)
	if slices.Contains(f.harmless, text) {
		return message, nil
	}
	return "", fmt.Errorf("%s; unset it to start", message)
}
