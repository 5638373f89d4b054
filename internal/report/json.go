package report

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
)

// Object is a JSON object that keeps its fields in order.
type Object []field

type field struct {
	name  string
	value any
}

// NewObject takes the fields of a struct or map as encoding/json would, except
// that NaN and infinities become null and a nil slice becomes an empty list.
func NewObject(v any) Object {
	object, _ := finite(reflect.ValueOf(v)).(Object)
	return object
}

// With returns the object with one field added or replaced.
func (o Object) With(name string, value any) Object {
	if i := slices.IndexFunc(o, func(f field) bool { return f.name == name }); i >= 0 {
		o[i].value = value
		return o
	}
	return append(o, field{name, value})
}

// MarshalJSON implements json.Marshaler.
func (o Object) MarshalJSON() ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	out.WriteByte('{')
	for i, f := range o {
		if i > 0 {
			out.WriteByte(',')
		}
		_ = encoder.Encode(f.name) // a string always encodes
		out.WriteByte(':')
		if err := encoder.Encode(f.value); err != nil {
			return nil, err
		}
	}
	out.WriteByte('}')
	return out.Bytes(), nil
}

// finite copies a value into one that encoding/json cannot refuse for its numbers.
func finite(v reflect.Value) any {
	if !v.IsValid() || (v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface) && v.IsNil() {
		return nil
	}
	switch v.Interface().(type) {
	case json.Marshaler, encoding.TextMarshaler, []byte:
		return v.Interface()
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		return finite(v.Elem())
	case reflect.Float32, reflect.Float64:
		if math.IsNaN(v.Float()) || math.IsInf(v.Float(), 0) {
			return nil
		}
	case reflect.Slice, reflect.Array:
		list := make([]any, v.Len())
		for i := range list {
			list[i] = finite(v.Index(i))
		}
		return list
	case reflect.Map:
		entries := map[string]any{}
		for key, value := range v.Seq2() {
			entries[fmt.Sprint(key)] = finite(value)
		}
		object := Object{}
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			object = append(object, field{name, entries[name]})
		}
		return object
	case reflect.Struct:
		return Object{}.withFields(v)
	}
	return v.Interface()
}

func (o Object) withFields(v reflect.Value) Object {
	for i := range v.NumField() {
		member, value := v.Type().Field(i), v.Field(i)
		name, options, _ := strings.Cut(member.Tag.Get("json"), ",")
		inner := reflect.Indirect(value)
		switch {
		case name == "-", member.Anonymous && !inner.IsValid():
		case member.Anonymous && name == "" && inner.Kind() == reflect.Struct:
			o = o.withFields(inner)
		case !member.IsExported(), omitted(value, options):
		case name == "":
			o = o.With(member.Name, finite(value))
		default:
			o = o.With(name, finite(value))
		}
	}
	return o
}

func omitted(v reflect.Value, options string) bool {
	if kind := v.Kind(); strings.Contains(options, "omitempty") && (kind == reflect.Slice || kind == reflect.Map) {
		return v.Len() == 0
	}
	return strings.Contains(options, "omit") && v.IsZero()
}
