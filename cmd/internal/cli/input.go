package cli

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
)

// input is a file or standard input, gunzipped if need be.
type input struct {
	*bufio.Reader
	io.Closer
	Name string
}

func OpenInput(ctx context.Context, path string) (in input, err error) {
	file := os.Stdin
	if in.Name = "standard input"; path != "-" {
		if file, err = os.Open(path); err != nil {
			return in, err
		}
		in.Name = path
	}
	// The pipe lets Ctrl-C end a read that is blocked on a terminal or a FIFO.
	reader, writer := io.Pipe()
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		defer stop()
		defer file.Close()
		_, err := io.Copy(writer, file)
		writer.CloseWithError(err)
	}()
	in.Reader, in.Closer = bufio.NewReader(reader), reader
	switch head, _ := in.Peek(4); {
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		var unzipped *gzip.Reader
		if unzipped, err = gzip.NewReader(in.Reader); err == nil {
			in.Reader = bufio.NewReader(unzipped)
		}
	case bytes.Equal(head, []byte("PK\x03\x04")), bytes.Equal(head, []byte("\xd0\xcf\x11\xe0")):
		err = errors.New("this is a workbook or a zip archive; save the sheet as CSV")
	}
	if err != nil {
		_ = in.Close() // a pipe's Close cannot fail
		return in, fmt.Errorf("%s: %w", in.Name, err)
	}
	return in, nil
}
