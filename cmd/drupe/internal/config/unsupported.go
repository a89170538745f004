package config

import (
	"fmt"
	"slices"
	"strings"
)

// unsupportedSetting is a setting of Almond, another Blossom server, that this version does not
// honour. Silently ignoring one could change who gets in or who pays.
type unsupportedSetting struct {
	name string
	// reason completes the sentence "NAME is set, but".
	reason string
	// offValues are accepted silently, since they turn the feature off. warnValues give a warning.
	// Any other value stops the start.
	offValues, warnValues []string
}

// unsupportedSettings lists the unsupported settings. names are the variables that are set, of
// which each that starts with FEATURE_PAID_ joins the list.
func unsupportedSettings(names []string) []unsupportedSetting {
	off := []string{"off", "false", "no", "0"}
	public := []string{"public", "true", "on", "yes", "1"}
	const noPayments = "Drupe takes no payments"
	features := []unsupportedSetting{
		{"ALMOND_CASHU_PAID", noPayments, nil, nil},
		{"ALMOND_ALLOWED_NPUBS", "Drupe calls it ALLOWED_NPUBS", nil, nil},
		{"ALMOND_UPLOAD_ACCESS", "Drupe calls it FEATURE_UPLOAD_ENABLED", nil, public},
		{"ALMOND_MIRROR_ACCESS", "Drupe calls it FEATURE_MIRROR_ENABLED", nil, public},
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if strings.HasPrefix(name, "FEATURE_PAID_") {
			features = append(features, unsupportedSetting{name, noPayments, off, nil})
		}
	}
	return features
}

// check returns a warning, or an error that stops the start, if the setting has a value that is not
// among its offValues.
func (f unsupportedSetting) check(from Sources) (warning string, fatal error) {
	text, origin := from.Lookup(f.name)
	if text = strings.ToLower(text); text == "" || slices.Contains(f.offValues, text) {
		return "", nil
	}
	message := fmt.Sprintf("%s (from %s) is set, but %s", f.name, origin, f.reason)
	if slices.Contains(f.warnValues, text) {
		return message, nil
	}
	return "", fmt.Errorf("%s; unset it to start", message)
}
