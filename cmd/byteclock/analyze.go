package main

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/byteclock/byteclock/internal/capture"
	"github.com/byteclock/byteclock/internal/probe"
	"github.com/byteclock/byteclock/internal/suggest"
)

func init() { register(analyzeCommand) }

// analyzeOptions are the flags of analyze, and the name of its input.
type analyzeOptions struct {
	name, method, model string
	capacity, despike   bool
	flows               int
}

// The capture half of the command.
var (
	analyzeCapture func(a *app, cmd *cobra.Command, in io.Reader, o analyzeOptions) error
	captureMethods []string
)

func analyzeCommand(a *app) *cobra.Command {
	var o analyzeOptions
	cmd := &cobra.Command{
		Use:   "analyze FILE",
		Short: "Estimate bandwidth from saved probe trains or a packet capture",
		Long: `Read probe trains from a CSV file with the columns train, send_ns, recv_ns and
bytes, as "byteclock probe --save" writes, and estimate the available bandwidth
from each. Or read a pcap or pcapng capture, and estimate from its TCP flows.
FILE may be gzipped, and "-" is standard input. All rates are wire rates.`,
		Example: `  byteclock analyze trains.csv
  byteclock analyze --capacity --json pairs.csv.gz
  byteclock analyze --html flows.html upload.pcapng`,
		Args: arguments("FILE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := suggest.OneOf(o.method, slices.Concat(probe.Methods(), captureMethods)...); err != nil {
				return usagef("--method: %w", err)
			}
			in, err := openInput(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			defer in.Close()
			o.name = in.name
			if head, _ := in.Peek(4); capture.Detect(head) && analyzeCapture != nil {
				return analyzeCapture(a, cmd, in, o)
			}
			return a.analyzeTrains(in, o)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.method, "method", probe.Auto,
		fmt.Sprintf("`name`: %s; for captures, %s", strings.Join(probe.Methods(), ", "), strings.Join(captureMethods, ", ")))
	flags.BoolVar(&o.despike, "bass", false, "put BASS in front of a single-rate method")
	flags.BoolVar(&o.capacity, "capacity", false, "also estimate the narrow link's capacity, from packet pairs")
	flags.StringVar(&o.model, "model", "", "use this `file` from \"byteclock train\" instead of the built-in model")
	flags.IntVar(&o.flows, "flows", 200, "how many of a capture's largest flows to report")
	a.addFlags(cmd, htmlFlag)
	return cmd
}

// input is a file or standard input, gunzipped if need be.
type input struct {
	*bufio.Reader
	io.Closer
	name string
}

func openInput(ctx context.Context, path string) (in input, err error) {
	file := os.Stdin
	if in.name = "standard input"; path != "-" {
		if file, err = os.Open(path); err != nil {
			return in, err
		}
		in.name = path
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
		return in, fmt.Errorf("%s: %w", in.name, err)
	}
	return in, nil
}
