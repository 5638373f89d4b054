// Package conf holds the schema of byteclock's configuration file, and commented
// examples of it. Load checks a file as the commands do. It reads that file and
// nothing else.
package conf

import "github.com/byteclock/byteclock/internal/tomlfile"

// sections makes each section's defaults, by its name.
var sections = map[string]func() any{}

// register adds a section to the schema. Each calls it from init in its own file.
func register[T any](name string, defaults func() T) {
	sections[name] = func() any {
		section := defaults()
		return &section
	}
}

// File is a checked configuration file.
type File struct {
	shared   shared
	sections map[string]any
}

// Load reads and checks every section of a file. An error names the line at
// fault. The empty path gives the defaults.
func Load(path string) (*File, error) {
	file := &File{sections: map[string]any{}}
	for name, defaults := range sections {
		file.sections[name] = defaults()
	}
	if path == "" {
		return file, nil
	}
	parsed, err := tomlfile.Read(path)
	if err != nil {
		return nil, err
	}
	if err := parsed.DecodeSections(&file.shared, file.sections); err != nil {
		return nil, err
	}
	return file, nil
}

// Section returns the section whose type is T, or its defaults if the file
// leaves it out. It panics if T is not a section's type.
func Section[T any](file *File) T {
	for _, section := range file.sections {
		if found, ok := section.(*T); ok {
			return *found
		}
	}
	panic("conf: not the type of a section")
}
