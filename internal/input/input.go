// Package input opens the files that analysis and replay read: a path or
// standard input, plain or compressed, as a stream that Ctrl-C can end. It only
// reads, and never seeks.
package input

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
)

// File is an open input, decompressed if need be.
type File struct {
	*bufio.Reader
	// Name is the path, or "standard input".
	Name  string
	close func()
}

// Open opens a path, or standard input for "-". It refuses a format that it
// knows and byteclock does not read. Reads fail once ctx has ended.
func Open(ctx context.Context, path string) (*File, error) {
	name := path
	if path == "-" {
		name = "standard input"
	}
	source, err := openSource(ctx, path)
	if err != nil {
		return nil, err
	}
	contents, err := unpack(source)
	if err != nil {
		_ = source.Close() // It was only read.
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &File{contents, name, func() { _ = source.Close() }}, nil
}

// Close frees the file.
func (f *File) Close() { f.close() }

func openSource(ctx context.Context, path string) (io.ReadCloser, error) {
	if path == "-" {
		return piped(ctx, func() (*os.File, error) { return os.Stdin, nil }), nil
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
		return piped(ctx, func() (*os.File, error) { return os.Open(path) }), nil
	}
	file, err := os.Open(path)
	return regular{ctx, file}, err
}

// regular is a file whose reads do not block for long.
type regular struct {
	ctx context.Context
	*os.File
}

func (r regular) Read(p []byte) (int, error) {
	if r.ctx.Err() != nil {
		return 0, context.Cause(r.ctx)
	}
	return r.File.Read(p)
}

// piped leaves the calls that can block for ever, on a terminal or a FIFO, to
// another goroutine.
func piped(ctx context.Context, open func() (*os.File, error)) io.ReadCloser {
	reader, writer := io.Pipe()
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		defer stop()
		file, err := open()
		if err == nil {
			defer file.Close()
			_, err = io.Copy(writer, file)
		}
		writer.CloseWithError(err)
	}()
	return reader
}
