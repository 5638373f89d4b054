package traincsv

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
)

var (
	// grouped has thousands separators, then perhaps a fraction.
	grouped    = regexp.MustCompile(`^([-+]?[1-9]\d{0,2}(?:(?:,\d{3})+|(?:\.\d{3})+|(?:[\p{Zs}'’_]\d{3})+))([.,]\d*)?$`)
	decimal    = regexp.MustCompile(`^([-+]?\d+)([.,]\d*)?$`)
	scientific = regexp.MustCompile(`^([-+]?\d)[.,]?(\d*)[eE]\+?(\d{1,2})$`)
	separators = regexp.MustCompile(`[^-+\d]`)

	errRounded   = errors.New("has lost digits, as when a spreadsheet rounds it; format the column as whole numbers and save it again")
	errAmbiguous = errors.New("could have a decimal mark or a thousands separator; save it with neither")
	errNotWhole  = errors.New("is not a whole number")
)

// parseInteger reads a whole number as a spreadsheet may write it. Times may
// have a fraction of a nanosecond, which is dropped.
func parseInteger(text string, isTime bool) (int64, error) {
	if value, err := strconv.ParseInt(text, 10, 64); err == nil {
		return value, nil
	}
	text = strings.Replace(strings.TrimPrefix(text, "'"), "−", "-", 1)
	var whole, fraction string
	if match := scientific.FindStringSubmatch(text); match != nil {
		exponent, _ := strconv.Atoi(match[3]) // one or two digits
		if exponent > len(match[2]) {
			return 0, errRounded
		}
		whole, fraction = match[1]+match[2][:exponent], match[2][exponent:]
	} else if match := grouped.FindStringSubmatch(text); match != nil {
		if isTime && decimal.MatchString(text) {
			return 0, errAmbiguous
		}
		whole, fraction = separators.ReplaceAllString(match[1], ""), match[2]
	} else if match := decimal.FindStringSubmatch(text); match != nil {
		whole, fraction = match[1], match[2]
		if len(whole) < 4 && strings.Trim(fraction, ".,0") != "" {
			return 0, errors.New("is not a whole number; times are in nanoseconds and sizes in bytes")
		}
	} else {
		return 0, errNotWhole
	}
	if !isTime && strings.Trim(fraction, ".,0") != "" {
		return 0, errNotWhole
	}
	value, err := strconv.ParseInt(whole, 10, 64)
	if err != nil {
		return 0, errors.New("is too large")
	}
	return value, nil
}

// isBlank knows what data tools write for a missing value.
func isBlank(text string) bool {
	if text != "" && text[0] >= '0' && text[0] <= '9' {
		return false
	}
	switch strings.ToLower(text) {
	case "", "-", "na", "n/a", "#n/a", "nan", "null", "none", "lost", `\n`:
		return true
	}
	return false
}
