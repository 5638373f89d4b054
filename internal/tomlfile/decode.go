package tomlfile

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/byteclock/byteclock/internal/suggest"
)

// decode stores the value found at key. Its errors have their lines.
func (f *File) decode(key string, value any, into reflect.Value) error {
	if handled, err := f.decodeSpecial(value, into); handled {
		return f.locate(key, err)
	}
	switch into.Kind() {
	case reflect.Pointer:
		if into.IsNil() {
			into.Set(fresh(into.Type().Elem()).Addr())
		}
		return f.decode(key, value, into.Elem())
	case reflect.Slice:
		return f.decodeList(key, value, into)
	case reflect.Struct, reflect.Map:
		table, ok := value.(map[string]any)
		if !ok {
			return f.locate(key, mismatch(value, fmt.Sprintf("one table, headed [%s]", index.ReplaceAllString(key, ""))))
		}
		if into.Kind() == reflect.Map {
			return f.decodeMap(key, table, into)
		}
		return f.decodeStruct(key, table, into)
	default:
		return f.locate(key, decodeScalar(value, into))
	}
}

func fresh(t reflect.Type) reflect.Value {
	pointer := reflect.New(t)
	if defaulter, ok := pointer.Interface().(interface{ SetDefaults() }); ok {
		defaulter.SetDefaults()
	}
	return pointer.Elem()
}

// decodeList takes a lone value or table as a list of one.
func (f *File) decodeList(key string, value any, into reflect.Value) error {
	items, isList := reflect.ValueOf(value), true
	if items.Kind() != reflect.Slice {
		items, isList = reflect.ValueOf([]any{value}), false
	}
	list := reflect.MakeSlice(into.Type(), 0, items.Len())
	for i := range items.Len() {
		item, at := fresh(into.Type().Elem()), key
		if isList {
			at = element(key, i)
		}
		if err := f.decode(at, items.Index(i).Interface(), item); err != nil {
			return err
		}
		list = reflect.Append(list, item)
	}
	into.Set(list)
	return nil
}

func (f *File) decodeMap(key string, table map[string]any, into reflect.Value) error {
	if into.IsNil() {
		into.Set(reflect.MakeMap(into.Type()))
	}
	for _, name := range f.inOrder(key, table) {
		item := fresh(into.Type().Elem())
		if err := f.decode(join(key, name), table[name], item); err != nil {
			return err
		}
		into.SetMapIndex(reflect.ValueOf(name).Convert(into.Type().Key()), item)
	}
	return nil
}

func (f *File) decodeStruct(key string, table map[string]any, into reflect.Value) error {
	fields := fieldsOf(into.Type())
	for _, name := range f.inOrder(key, table) {
		path, known := fields[name]
		if !known {
			return f.locate(join(key, name), f.unknown(key, name, fields))
		}
		if err := f.decode(join(key, name), table[name], into.FieldByIndex(path)); err != nil {
			return err
		}
	}
	if validator, ok := into.Addr().Interface().(interface{ Validate() error }); ok {
		return f.locate(key, validator.Validate())
	}
	return nil
}

func (f *File) unknown(table, name string, fields map[string][]int) error {
	valid := slices.Sorted(maps.Keys(fields))
	if table == "" {
		valid = append(valid, f.sections...)
	} else if _, atTop := f.topLevel[name]; atTop || name == "version" {
		return fmt.Errorf("unknown key here; move %q to the top of the file, above every [section]", name)
	}
	return fmt.Errorf("unknown key; %s", suggest.Hint(name, valid))
}

// fieldsOf maps a struct's TOML names to its fields.
func fieldsOf(t reflect.Type) map[string][]int {
	fields := map[string][]int{}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("toml"), ","); name != "" && name != "-" && field.IsExported() {
			fields[name] = field.Index
		}
	}
	return fields
}

// inOrder lists a table's keys as the file does, so that the first mistake is the one reported.
func (f *File) inOrder(key string, table map[string]any) []string {
	return slices.SortedFunc(maps.Keys(table), func(a, b string) int {
		return cmp.Or(cmp.Compare(f.lines[join(key, a)], f.lines[join(key, b)]), cmp.Compare(a, b))
	})
}
