package tomlfile

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
)

// decodeSpecial handles the types that have their own way of being written.
func (f *File) decodeSpecial(value any, into reflect.Value) (handled bool, err error) {
	switch target := into.Addr().Interface().(type) {
	case toml.Unmarshaler:
		return true, target.UnmarshalTOML(value)
	case encoding.TextUnmarshaler:
		return true, target.UnmarshalText([]byte(strings.TrimSpace(fmt.Sprint(value))))
	case *time.Duration:
		*target, err = ParseDuration(fmt.Sprint(value))
		return true, err
	case *Path:
		text, ok := value.(string)
		if !ok {
			return true, mismatch(value, "a path in quotes")
		}
		*target, err = f.resolve(text)
		return true, err
	}
	return false, nil
}

// ParseDuration reads a time with its unit, such as "30ms" or "1.5 s".
func ParseDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.Join(strings.Fields(text), ""))
	if err != nil {
		return 0, fmt.Errorf(`%q is not a time; give a unit, as in "30ms", "10s" or "5m"`, text)
	}
	if d < 0 {
		return 0, fmt.Errorf("%q is negative", text)
	}
	return d, nil
}

func (f *File) resolve(path string) (Path, error) {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		home, err := os.UserHomeDir()
		return Path(filepath.Join(home, rest)), err
	}
	if path == "" || filepath.IsAbs(path) {
		return Path(path), nil
	}
	return Path(filepath.Join(filepath.Dir(f.name), path)), nil
}

func decodeScalar(value any, into reflect.Value) error {
	switch {
	case into.Kind() == reflect.Interface:
		into.Set(reflect.ValueOf(value))
	case into.Kind() == reflect.Bool:
		truth, ok := value.(bool)
		if !ok {
			return mismatch(value, "true or false, without quotes")
		}
		into.SetBool(truth)
	case into.Kind() == reflect.String:
		switch value.(type) {
		case string, int64:
			into.SetString(fmt.Sprint(value))
		default:
			return mismatch(value, "text in quotes")
		}
	case into.CanFloat():
		number, err := strconv.ParseFloat(numeral(value), 64)
		if err != nil || math.IsNaN(number) || math.IsInf(number, 0) {
			return mismatch(value, "a number")
		}
		into.SetFloat(number)
	default:
		return decodeWhole(value, into)
	}
	return nil
}

func decodeWhole(value any, into reflect.Value) error {
	number, err := strconv.ParseInt(numeral(value), 10, 64)
	switch {
	case err != nil && !errors.Is(err, strconv.ErrRange):
		return mismatch(value, "a whole number")
	case err == nil && into.CanInt() && !into.OverflowInt(number):
		into.SetInt(number)
	case err == nil && into.CanUint() && number >= 0 && !into.OverflowUint(uint64(number)):
		into.SetUint(uint64(number))
	default:
		return fmt.Errorf("%v is out of range", value)
	}
	return nil
}

// numeral spells a number plainly, so that 1e6 and "1500" count as whole.
func numeral(value any) string {
	if number, ok := value.(float64); ok {
		return strconv.FormatFloat(number, 'f', -1, 64)
	}
	return strings.TrimSpace(fmt.Sprint(value))
}

func mismatch(value any, wanted string) error {
	found := fmt.Sprint(value)
	switch value.(type) {
	case string:
		found = strconv.Quote(found)
	case map[string]any:
		found = "a table"
	case []any, []map[string]any:
		found = "a list"
	}
	return fmt.Errorf("expected %s, found %s", wanted, found)
}
