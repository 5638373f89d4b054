package cli

import (
	"errors"
	"io/fs"
	"os"
)

// outputFile is opened before a run, so that a bad path fails at once, but
// keeps what it held until the run has something to write.
type outputFile struct {
	file             *os.File
	created, written bool
}

func OpenOutput(flag, path string) (*outputFile, error) {
	_, err := os.Lstat(path)
	out := &outputFile{created: errors.Is(err, fs.ErrNotExist)}
	if out.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666); err != nil {
		return nil, Usagef("%s: %w", flag, err)
	}
	return out, nil
}

func (o *outputFile) Write(data []byte) (int, error) {
	if !o.written {
		_ = o.file.Truncate(0) // a pipe or a device has nothing to cut
		o.written = true
	}
	return o.file.Write(data)
}

// Close leaves no empty file behind.
func (o *outputFile) Close() error {
	if o.created && !o.written {
		_ = os.Remove(o.file.Name())
	}
	return o.file.Close()
}
